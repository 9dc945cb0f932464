"""A Modelica model as the plant: `[plant]` or `[validation.plant]`."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, ValidationInfo, field_validator

from neuralpi.study.fields import File
from neuralpi.study.fmu_plant import FmuPlant
from neuralpi.study.fmu_values import Name, ShapedSettings

PACKAGE_FILE = "package.mo"


def _absolute(path: str, info: ValidationInfo) -> str:
    folder = Path((info.context or {}).get("folder", "."))
    return (folder / Path(path.replace("\\", "/")).expanduser()).absolute().as_posix()


Library = Annotated[Name, AfterValidator(_absolute)]
"""It stays where it is, as installed software does: a run folder keeps no copy."""


def package_folder(file: Path) -> Path | None:
    """The outermost folder of the package that a file is stored in, if any."""
    found = None
    for folder in file.absolute().parents:
        if not (folder / PACKAGE_FILE).is_file():
            break
        found = folder
    return found


class ModelicaPlant(FmuPlant):
    """A Modelica model, which is compiled into an FMU. It takes that kind's other keys too."""

    kind: Literal["modelica"]  # type: ignore[assignment]
    """The plant is a Modelica model."""
    file: File
    """The `.mo` file."""
    parameters: ShapedSettings = Field(default_factory=dict)
    """As for an FMU, and also parameters that size arrays or choose equations."""
    model: Name
    """The model's name. The packages around it may be left out where that is unambiguous."""
    libraries: list[Library] = Field(default_factory=list)
    """The libraries that it uses, as files or folders. They need OpenModelica."""
    package: Library | None = Field(default=None, validate_default=True)
    """The folder of the package that the file belongs to. Left out, it is found from the file."""
    compiler: Literal["auto", "builtin", "openmodelica"] = "auto"
    """Which compiles it: "auto" is the built-in one, and OpenModelica for what that refuses."""

    @field_validator("package")
    @classmethod
    def _found_from_file(cls, given: str | None, info: ValidationInfo) -> Any:
        found = "file" in info.data and package_folder(info.data["file"])
        return given or (found.as_posix() if found else None)
