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
    probe: bool | None = None,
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
        probe: whether the plant is run to find its signs and times; left out, only a Modelica
            model is, since an FMU's code may not be trusted.
        progress: is told when a compiler starts, and of each batch of runs.
    """
    origin = Path(source)
    target = Path(out) if out is not None else Path(f"{origin.stem}.toml")
    if target.exists() or target.is_symlink():
        raise InputError(f"{target} exists already. Choose another --out, or remove it first.")
    suffix = origin.suffix.lower()
    if (model or libraries) and suffix != ".mo":
        raise InputError("--model and --library apply only to a Modelica file. Leave them out.")
    if suffix not in (".fmu", ".mo"):
        if probe:
            raise InputError("--probe applies only to an FMU or a Modelica file. Leave it out.")
        study = load_study(source, {"name": target.stem, **(overrides or {})})
        own = study.origin.model_copy(update={"overrides": []})  # they are its values from now on
        return write_whole(target, _HEADING + study_toml(study.model_copy(update={"origin": own})))
    if overrides:
        raise InputError("--set does not apply to a draft. Edit the written study.")
    from cosim import commands

    file, plant = origin, None
    if suffix == ".mo":
        from fmu_models.study_models import as_fmu, plant_in

        plant = plant_in(origin, model, libraries)
        file = as_fmu(plant, progress).file
    if plant if probe is None else probe:
        return write_whole(target, commands.measured_draft(file, target, plant, progress))
    return write_whole(target, commands.draft_study(file, target, plant))
