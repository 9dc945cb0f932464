"""A run's report and its tables: telling them from a user's files, and replacing them whole."""

import hashlib
import json
import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from neuralpi.common.files import file_sha256, head, is_foreign, refuse_foreign
from neuralpi.common.transaction import rename_together, replace_together
from neuralpi.runs.layout import (
    PLANT_LOG,
    REPORT_HTML,
    REPORT_JSON,
    RESULTS,
    SCENARIOS_CSV,
    SUPERSEDED,
    TRACE_CSV,
)
from neuralpi.runs.lock import settle

_HEADERS = {SCENARIOS_CSV: b"scenario,", TRACE_CSV: b"time,y[1],"}
_LOG_TITLE = re.compile(rb"--- (loading|scenario \d+( to \d+)?) ---")
_MARK = b"<!-- SHA-256 of the record: %s -->\n"


def stored_record(folder: Path) -> dict[str, Any] | None:
    """What `report.json` holds, if the folder has one of ours that can be read."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        record = json.loads((folder / REPORT_JSON).read_bytes())
        if {"passed", "checks"} <= set(record) and "neuralpi" in record["provenance"]["versions"]:
            return record
    return None


def record_mark(record: bytes) -> bytes:
    """The page's last line. It goes by the record's values, whatever their layout."""
    values = json.dumps(json.loads(record), sort_keys=True)
    return _MARK % hashlib.sha256(values.encode()).hexdigest().encode()


def page_contradicts_record(folder: Path) -> bool:
    """Whether one was edited, or is from another report. Release 0.1.0 marked no page."""
    with suppress(OSError, ValueError):
        page = (folder / REPORT_HTML).read_bytes()
        if _MARK.partition(b"%s")[0] in page:
            return record_mark((folder / REPORT_JSON).read_bytes()).strip() not in page
    return False


def is_our_record(file: Path) -> bool:
    """Also one that was cut short."""
    start = rb'\{\s+"format": 1,\s+"name": ".*",\s+"(passed|confidence)": '
    return bool(re.match(start, head(file)))


def is_our_page(file: Path) -> bool:
    return b"<footer>\n  Written by neuralpi on " in file.read_bytes().replace(b"\r\n", b"\n")


def refuse_foreign_trace(file: Path, inputs: Collection[Path] = ()) -> None:
    """For a trace of its own, which must not take the place of a report's."""
    is_reports = file.name in RESULTS and file.with_name(REPORT_JSON).exists()
    header = _HEADERS[TRACE_CSV]
    refuse_foreign(file, lambda _: head(file).startswith(header) and not is_reports, inputs)


def refuse_foreign_results(folder: Path, inputs: Collection[Path] = ()) -> None:
    settle(folder)
    for name in (*RESULTS, PLANT_LOG):
        refuse_foreign(folder / name, _is_our_result, inputs)


def replace_results(folder: Path, contents: Mapping[str, bytes]) -> None:
    refuse_foreign_results(folder)  # a campaign takes long enough for a file to turn up
    replace_together(folder, {name: contents[name] for name in RESULTS})
    _discard_superseded(folder)


def withdraw_report(folder: Path) -> None:
    """Move the report out of sight, in place of the one that was withdrawn before."""
    if not (names := _ours_in(folder)):
        return
    _discard_superseded(folder)
    for name in names:
        refuse_foreign(folder / SUPERSEDED / name, lambda _: False)
    rename_together(folder, [(name, f"{SUPERSEDED}/{name}") for name in names])


def _discard_superseded(folder: Path) -> None:
    with suppress(OSError):
        if not (earlier := folder / SUPERSEDED).is_symlink() and (names := _ours_in(earlier)):
            for name in reversed(names):
                (earlier / name).unlink()
            earlier.rmdir()


def _ours_in(folder: Path) -> list[str]:
    present = [name for name in RESULTS if (folder / name).is_file()]
    return [name for name in present if not is_foreign(folder / name, _is_our_result)]


def _is_our_result(file: Path) -> bool:
    if file.name == REPORT_JSON:
        return is_our_record(file) or stored_record(file.parent) is not None
    if file.name == REPORT_HTML:
        return is_our_page(file)
    if file.name == PLANT_LOG:
        return bool(_LOG_TITLE.match(head(file)))
    if hashes := (stored_record(file.parent) or {}).get("subject", {}).get("tables"):
        return hashes.get(file.name) == file_sha256(file)
    # Release 0.1.0 recorded no hashes of its tables.
    reports = [file.with_name(name) for name in (REPORT_JSON, REPORT_HTML)]
    is_beside_report = any(report.is_file() and _is_our_result(report) for report in reports)
    return is_beside_report and head(file).startswith(_HEADERS[file.name])
