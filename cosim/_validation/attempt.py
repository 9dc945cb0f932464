"""After an attempt that gave no verdict, no earlier pass may stand in for one."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cosim._campaign.tables import write_unfinished_junit
from cosim._validation.readiness import refuse_unwritable
from cosim._validation.request import Overrides, Source
from neuralpi.common.errors import InputError, NeuralPIError, UnwritableError
from neuralpi.common.files import PathLike, file_sha256, is_same_file
from neuralpi.runs.folder import Run, default_folder, obstacle, open_run
from neuralpi.runs.layout import STUDY, SUPERSEDED
from neuralpi.runs.lock import locked
from neuralpi.runs.results import stored_record, withdraw_report
from neuralpi.study.reading import load_study


@contextmanager
def attempt(
    source: Source, out: PathLike | None, overrides: Overrides, junit: PathLike | None
) -> Iterator[None]:
    """An earlier JUnit file is voided at once, so that a kill does not leave it either."""
    refuse_unwritable(junit)
    earlier_junit = Path(junit) if junit is not None and Path(junit).exists() else None
    if earlier_junit:
        write_unfinished_junit(earlier_junit, "The validation did not finish.")
    try:
        yield
    except Exception as error:
        with suppress(InputError, OSError):
            if earlier_junit:
                write_unfinished_junit(earlier_junit, str(error))
            # A folder that cannot be written is left exactly as it is.
            if not isinstance(error, UnwritableError | OSError):
                _withdraw_pass(_folder_meant(source, out, overrides), error)
        raise


def _withdraw_pass(folder: Path | None, error: Exception) -> None:
    if folder is None or not (stored_record(folder) or {}).get("passed"):
        return
    with locked(folder):
        withdraw_report(folder)
    if isinstance(error, NeuralPIError):
        error.args = (
            f"{error} The earlier report is now in {folder / SUPERSEDED}; "
            "to restore it, move its files back.",
        )


def _folder_meant(source: Source, out: PathLike | None, overrides: Overrides) -> Path | None:
    """The folder that holds this study's run. A wrong `out` must not disturb another run."""
    path = source.path / STUDY if isinstance(source, Run) else None
    if isinstance(source, str | os.PathLike):
        path = Path(source)
    own_places = [] if out is None else [Path(out), Path(out, STUDY)]
    if path and any(is_same_file(path, place) for place in own_places):
        return own_places[0]
    for keys in (overrides, None):
        with suppress(InputError):
            study = load_study(source.study if isinstance(source, Run) else source, keys)
            folder = default_folder(study) if out is None else Path(out)
            if out is None or not obstacle(folder, study):
                return folder
    if path is None:
        return None
    folder = Path("runs", path.stem) if out is None else Path(out)
    return folder if _was_made_from_earlier_text(folder, path) else None


def _was_made_from_earlier_text(folder: Path, file: Path) -> bool:
    digest = file_sha256(file) if file.is_file() else None
    sources = open_run(folder).study.origin.files
    return any(one.name == file.name and one.sha256 != digest for one in sources)
