"""What `validate` prints for `--scenario` and `--largest-stress`, which write no report."""

from typing import TYPE_CHECKING, NoReturn

from typer import Exit

from neuralpi.common.errors import NeuralPIError
from neuralpi_cli._layout import table
from neuralpi_cli._status import Status
from neuralpi_cli._terminal import terminal

if TYPE_CHECKING:
    from cosim import Replay, StressLimit


def conclude_replay(replay: "Replay") -> NoReturn:
    rows: list[tuple[object, ...]] = [("check", "value", "limit", "unit", "")]
    for check in replay.checks:
        limit = "" if check.limit is None else f"{check.bound} {check.limit:.4g}"
        outcome = "FAILED" if not check.passed else "ok" if limit else ""
        rows.append(
            (check.name, "-" if check.value is None else check.value, limit, check.unit, outcome)
        )
    failed = ", ".join(check.name for check in replay.checks if not check.passed)
    terminal.result(
        *table(rows),
        "",
        *table([(f"Scenario {replay.number}: {replay.status}. {replay.message}",)]),
        "PASSED" if replay.passed else f"FAILED: {failed}",
        f"The trace is in {replay.path}.",
    )
    if replay.plant_fault:
        raise NeuralPIError(replay.plant_fault)
    raise Exit(Status.PASSED if replay.passed else Status.FAILED)


def conclude_search(limit: "StressLimit") -> NoReturn:
    trials = [(value, "passed" if passed else "FAILED") for value, passed in sorted(limit.trials)]
    checks = ", ".join(limit.failed_checks)
    if limit.passes is None:
        result = f"Validation fails even without {limit.key}: {checks}."
    elif limit.fails is None:
        result = f"Validation passes up to {limit.key} = {limit.passes:g}, the most that is tried."
    else:
        result = (
            f"The largest {limit.key} that passes is {limit.passes:g}. "
            f"At {limit.fails:g} these checks fail: {checks}."
        )
    terminal.result(*table([(limit.key, ""), *trials]), "", result)
    raise Exit(Status.FAILED if limit.passes is None else Status.PASSED)
