"""A commented study to start from."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from neuralpi.common.errors import InputError
from neuralpi.common.files import PathLike, write_whole
from neuralpi.common.progress import Progress, silent
from neuralpi.study.reading import load_study
from neuralpi.study.writing import study_toml

_HEADING = "# A study for neuralpi. Edit it to suit.\n\n"


def init_study(
    source: PathLike,
    out: PathLike | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    model: str | None = None,
    libraries: Sequence[PathLike] = (),
    progress: Progress = silent,
) -> Path:
    """Write a commented study, and return its path. No file is overwritten.

    Args:
        source: the name of a built-in study, a study's file, or an FMU or a Modelica file to draft
            a study for.
        out: the file to write; left out, the source's name with `.toml`.
        overrides: new values by dotted key. They do not apply to a draft.
        model: the model in a Modelica file; left out, its namesake or the one that no other uses.
        libraries: the Modelica libraries that it uses, as files or folders.
        progress: is told when a compiler starts.
    """
    origin = Path(source)
    target = Path(out) if out is not None else Path(f"{origin.stem}.toml")
    if target.exists() or target.is_symlink():
        raise InputError(f"{target} exists already. Choose another --out, or remove it first.")
    suffix = origin.suffix.lower()
    if (model or libraries) and suffix != ".mo":
        raise InputError("--model and --library apply only to a Modelica file. Leave them out.")
    if suffix not in (".fmu", ".mo"):
        study = load_study(source, {"name": target.stem, **(overrides or {})})
        own = study.origin.model_copy(update={"overrides": []})  # they are its values from now on
        return write_whole(target, _HEADING + study_toml(study.model_copy(update={"origin": own})))
    if overrides:
        raise InputError("--set does not apply to a draft. Edit the written study.")
    from cosim.commands import draft_study

    if suffix == ".fmu":
        return write_whole(target, draft_study(origin, target))
    from fmu_models.study_models import as_fmu, plant_in

    plant = plant_in(origin, model, libraries)
    return write_whole(target, draft_study(as_fmu(plant, progress).file, target, plant))
