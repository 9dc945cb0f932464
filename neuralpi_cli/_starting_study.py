"""A commented study to start from."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from neuralpi.common.errors import InputError
from neuralpi.common.files import PathLike, write_whole
from neuralpi.study.reading import load_study
from neuralpi.study.writing import study_toml

_HEADING = "# A study for neuralpi. Edit it to suit.\n\n"


def init_study(
    source: PathLike, out: PathLike | None = None, *, overrides: Mapping[str, Any] | None = None
) -> Path:
    """Write a commented study, and return its path. No file is overwritten.

    Args:
        source: the name of a built-in study, a study's file, or an FMU to draft a study for.
        out: the file to write; left out, the source's name with `.toml`.
        overrides: new values by dotted key. They do not apply to the draft for an FMU.
    """
    origin = Path(source)
    target = Path(out) if out is not None else Path(f"{origin.stem}.toml")
    if target.exists() or target.is_symlink():
        raise InputError(f"{target} exists already. Choose another --out, or remove it first.")
    if origin.suffix.lower() != ".fmu":
        study = load_study(source, {"name": target.stem, **(overrides or {})})
        own = study.origin.model_copy(update={"overrides": []})  # they are its values from now on
        return write_whole(target, _HEADING + study_toml(study.model_copy(update={"origin": own})))
    if overrides:
        raise InputError("--set does not apply to the draft for an FMU. Edit the written study.")
    from cosim.commands import draft_study

    return write_whole(target, draft_study(origin, target))
