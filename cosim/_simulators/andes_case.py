"""Loading a case into ANDES, at rest and with none of its own events."""

import compileall
import logging
import sys
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from py_compile import PycInvalidationMode
from typing import Any

from neuralpi.common.cache import cached
from neuralpi.common.errors import InputError, import_extra

_FORMATS = (".raw", ".xlsx", ".json")


@dataclass(frozen=True)
class Case:
    """An `andes.System` that is ready for its first time step."""

    system: Any
    frequency: float
    ports: dict[str, int]
    """For each bus with a machine, the position among `system.PQ` of the load that we drive."""
    notes: list[str]


class _Recorder(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.lines: deque[str] = deque(maxlen=50)

    def emit(self, record: logging.LogRecord) -> None:
        self.lines.append(" ".join(record.getMessage().split())[:300])


@contextmanager
def andes_log() -> Iterator[deque[str]]:
    """Collect ANDES's latest warnings, which are its only account of most failures."""
    logger, recorder = logging.getLogger("andes"), _Recorder()
    propagated, logger.propagate = logger.propagate, False
    logger.addHandler(recorder)
    try:
        yield recorder.lines
    finally:
        logger.removeHandler(recorder)
        logger.propagate = propagated


def load_case(case: Path, dyr: Path | None) -> Case:
    with andes_log() as log:
        system = _parse(case, dyr, log)
        notes = [f"ANDES warns of the case: {line}" for line in log if "not supported" in line]
        frequency = _nominal_frequency(system, case)
        if events := _switch_off_events(system):
            notes.append(f"The case's own timed events are switched off: {', '.join(events)}.")
        ports = _add_ports(system, case)
        _bring_to_rest(system, case, log)
    _make_ports_constant_power(system)
    return Case(system, frequency, ports, notes)


def _generated_code() -> Path:
    """ANDES's numerical code, generated once in our cache, by one process at a time.

    Left alone, ANDES starts a pool of processes for this, and workers would overwrite each other.
    """
    andes = import_extra("andes", "andes")

    def generate(code: Path) -> None:
        system = andes.System(default_config=True, no_undill=True, pycode_path=str(code))
        system.prepare(quick=True, nomp=True)
        # Bytecode that Python never rewrites, so that the cache's checksums cover it too.
        mode = PycInvalidationMode.UNCHECKED_HASH
        compileall.compile_dir(code, quiet=2, force=True, invalidation_mode=mode)

    return cached("andes", f"{andes.__version__} {sys.version}", "pycode", generate)


def _parse(case: Path, dyr: Path | None, log: deque[str]) -> Any:
    andes = import_extra("andes", "andes")
    if case.suffix.lower() not in _FORMATS:
        raise InputError(
            f"{case}: ANDES takes no machine models from such a file. "
            "Give a .raw case with its .dyr, or an .xlsx or .json case of ANDES."
        )
    code = _generated_code()
    remedy = "Check that `andes run` accepts the case."
    try:
        system = andes.System(
            str(case),
            addfile=str(dyr) if dyr else None,
            pycode_path=str(code),
            default_config=True,
            no_output=True,
        )
        parsed = andes.io.parse(system)
    except Exception as error:  # its readers raise whatever a damaged line leads to
        reason = " ".join(f"{type(error).__name__}: {error}".split())
        raise InputError(f"ANDES cannot read {_named(case, dyr)} ({reason}). {remedy}") from error
    if not parsed:
        raise InputError(f"ANDES cannot read {_named(case, dyr)} ({_last(log)}). {remedy}")
    return system


def _named(case: Path, dyr: Path | None) -> str:
    return f"{case} with {dyr}" if dyr else str(case)


def _last(log: deque[str]) -> str:
    return "; ".join(list(log)[-2:]) or "it gives no reason"


def _nominal_frequency(system: Any, case: Path) -> float:
    models = [model for model in system.SynGen.models.values() if model.n]
    if case.suffix.lower() == ".raw":
        # ANDES reads the file's frequency, but leaves its machines at 60 Hz.
        for model in models:
            model.fn.v[:] = [system.config.freq] * model.n
    rated = {float(value) for model in models for value in model.fn.v}
    if len(rated) > 1:
        raise InputError(f"{case}: machines are rated for {sorted(rated)} Hz. Give all the same.")
    return rated.pop() if rated else float(system.config.freq)


def _switch_off_events(system: Any) -> list[str]:
    events = []
    for name, model in (system.TimedEvent.models | system.DataSeries.models).items():
        if active := int(sum(model.u.v)):
            model.u.v[:] = [0] * model.n
            events.append(f"{active} {name}")
    return events


def _add_ports(system: Any, case: Path) -> dict[str, int]:
    """Give each bus with a machine an empty load, through which power is added and taken."""
    buses = {bus for model in system.SynGen.models.values() for bus in model.bus.v}
    if not buses:
        raise InputError(
            f"{case}: ANDES finds no synchronous machine. Name the dynamic data with the key dyr."
        )
    ports = {}
    for bus, voltage in zip(system.Bus.idx.v, system.Bus.Vn.v, strict=True):
        if bus in buses:
            ports[str(bus)] = system.PQ.n
            system.add("PQ", idx=f"neuralpi_{bus}", bus=bus, Vn=voltage, p0=0.0, q0=0.0)
    return ports


def _bring_to_rest(system: Any, case: Path, log: deque[str]) -> None:
    def refuse(cause: str, reason: str) -> InputError:
        return InputError(f"{case}: {cause} ({reason}). Correct it until `andes run -r tds` does.")

    try:
        if not system.setup():
            raise refuse("ANDES does not accept the case", _last(log))
        if not system.PFlow.run():
            raise refuse("the power flow does not converge in ANDES", _last(log))
        system.TDS.init()
    except (ArithmeticError, LookupError, OSError, TypeError, ValueError) as error:
        raise refuse("ANDES does not accept the case", " ".join(str(error).split())) from error
    if not system.TDS.test_ok:
        worst = system.dae.xy_name[int(abs(system.dae.fg).argmax())]
        raise refuse("the case does not start at rest in ANDES", f"worst at {worst}")


def _make_ports_constant_power(system: Any) -> None:
    """Turn `PQ.Ppf` into power drawn whatever the voltage, leaving the case's loads as they are.

    ANDES has one constant-power share for all loads, so that share moves into each load's value.
    """
    loads = system.PQ
    loads.Ppf.v[:] *= loads.config.p2p
    loads.config.p2p = 1.0
    loads.get_inputs(refresh=True)
