"""Results as plain text."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cosim import Report

_MOST_ROWS = 100
_PAIRED = "difference: this controller less the baseline, mean over scenarios (95% confidence)"


def table(rows: Sequence[Sequence[Any]]) -> list[str]:
    cells = [[_text(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]


def verdict_lines(report: "Report") -> Iterator[str]:
    checks = list(report.checks.itertuples())
    rows = [("check", "value", "limit", "unit", "")]
    for check in checks:
        limit = "" if math.isnan(check.limit) else f"{check.bound} {_text(check.limit)}"
        if isinstance(ends := getattr(check, "range", None), list):
            limit = " to ".join(map(_text, ends))
        outcome = "FAILED" if not check.passed else "ok" if limit else ""
        if isinstance(share := getattr(check, "share", None), dict):
            outcome += ": {value:.1%} meet it, at least {low:.1%}; {min:.1%} must".format(**share)
        rows.append((check.Index, check.value, limit, check.unit, outcome))
    yield from table(rows)
    yield ""
    if len(report.baselines):
        yield from (*table(_beside_baselines(report)), _PAIRED, "")
    yield from (f"Note: {_text(note)}" for note in report.notes)
    for guarantee in report.guarantees.query("status == 'fails'").itertuples():
        yield f"No guarantee: {guarantee.Index}? {guarantee.detail}"
    failed = [check for check in checks if not check.passed]
    yield from (f"{check.Index}: {check.advice}" for check in failed if check.advice)
    yield f"FAILED: {', '.join(check.Index for check in failed)}" if failed else "PASSED"


def _beside_baselines(report: "Report") -> list[list[Any]]:
    names = report.baselines.index.unique("baseline")
    rows: list[list[Any]] = [["check", "this controller", *names]]
    for check, group in report.baselines.groupby("check", sort=False):
        each = list(group.droplevel("check").reindex(names).itertuples())
        ours = _judged(report.checks["value"][check], report.checks["passed"][check])
        rows.append([check, ours, *(_judged(one.value, one.passed) for one in each)])
        if group["difference"].notna().any():
            rows.append(["  difference", "", *map(_difference, each)])
    return rows


def _difference(row: Any) -> str:
    if math.isnan(row.difference):
        return ""
    ends = _text(row.low), _text(row.high)
    return f"{row.difference:+.4g}" + " ({} to {})".format(*ends) * (ends[0] != ends[1])


def _judged(value: float, passed: bool) -> str:
    return _text(value) + " fails" * (not passed)


def outline(contents: Mapping[str, Any], indent: str = "") -> Iterator[str]:
    """Nested facts, one to a line, with lists of records as tables."""
    for key, value in contents.items():
        label = f"{indent}{_text(key).replace('_', ' ')}:"
        if isinstance(value, Mapping) and value:
            yield label
            yield from outline(value, indent + "  ")
        elif isinstance(value, list) and value and isinstance(value[0], Mapping):
            columns = list(dict.fromkeys(name for record in value for name in record))
            rows = [[record.get(name) for name in columns] for record in value[:_MOST_ROWS]]
            yield label
            yield from (f"{indent}  {line}" for line in table([columns, *rows]))
            if len(value) > _MOST_ROWS:
                yield f"{indent}  and {len(value) - _MOST_ROWS} more; --json lists them all"
        else:
            yield f"{label} {_text(value) or 'none'}"


def _text(value: Any) -> str:
    if value is None or value == {}:
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.4g}" if math.isfinite(value) else "-"
    if isinstance(value, list | tuple):
        return ", ".join(map(_text, value))
    # A file's own words must not steer the terminal.
    return "".join(letter if letter.isprintable() else " " for letter in str(value))
