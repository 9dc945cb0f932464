"""A commented study to start from."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from neuralpi.common.errors import InputError
from neuralpi.common.files import PathLike, write_whole
from neuralpi.study.reading import load_study
from neuralpi.study.writing import study_toml


def init_study(
    source: PathLike, out: PathLike | None = None, *, overrides: Mapping[str, Any] | None = None
) -> Path:
    """Write out a built-in study, or draft one for an FMU. No file is overwritten."""
    origin = Path(source)
    target = Path(out) if out is not None else Path(f"{origin.stem}.toml")
    if target.exists():
        raise InputError(f"{target} exists already. Choose another --out, or remove it first.")
    if origin.suffix.lower() != ".fmu":
        study = load_study(source, {"name": target.stem, **(overrides or {})})
        return write_whole(target, study_toml(study))
    if overrides:
        raise InputError("--set does not apply to the draft for an FMU. Edit the written study.")
    from cosim.commands import draft_study

    return write_whole(target, draft_study(origin, target))
