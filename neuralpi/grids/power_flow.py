"""The AC power flow, by Newton's method, without reactive limits."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import block_array, csr_array, diags_array
from scipy.sparse.linalg import splu

from neuralpi.common.errors import InputError
from neuralpi.grids.admittance import AcNetwork
from neuralpi.grids.case import BALANCED_MVA, BusKind, Case, listed
from neuralpi.grids.islands import energised, islands

_TOLERANCE = 1e-6  # MVA; rounding is about 1e-8 beside a closed switch
_ITERATIONS = 40
_LARGEST_STEP = 0.5  # rad or p.u.
_COLLAPSED = 0.3  # p.u.; the equations also have roots near zero voltage


@dataclass(frozen=True)
class PowerFlow:
    """`case` is what was solved. `generation` is what the units of each bus supply in all."""

    case: Case
    voltage: dict[int, complex]
    generation: dict[int, complex]
    losses_mw: float


def solve(case: Case) -> PowerFlow:
    """Solve every island that has a unit."""
    with np.errstate(all="ignore"):
        live = energised(case)
        try:
            flow = _Equations(live).solve()
        except InputError:
            if (solved_part := _as_last_solved(live)) is None:
                raise
            flow = _Equations(solved_part).solve()
    case.assume("The power flow has no reactive limits, and taps and phase shifts do not move.")
    return flow


class _Equations:
    def __init__(self, case: Case) -> None:
        self.case, self.network = case, AcNetwork(case)
        held = {load.bus: load.holds_voltage for load in case.loads if load.holds_voltage}
        held |= {unit.bus: unit.voltage for unit in case.units if unit.voltage}
        if differing := {u.bus for u in case.units if u.voltage and u.voltage != held[u.bus]}:
            buses = listed(sorted(differing))
            case.assume(f"Of different voltage set points at a bus, the last counts: bus {buses}.")
        self.stored = np.array([bus.voltage for bus in case.buses.values()], complex)
        self.slack = np.isin(self.network.numbers, _slack_buses(case))
        self.held = np.array([held.get(number, 0.0) for number in case.buses])
        self.held[self.slack & (self.held == 0)] = 1.0
        self.angles, self.magnitudes = np.flatnonzero(~self.slack), np.flatnonzero(self.held == 0)

    def solve(self) -> PowerFlow:
        attempts = []
        # The nearer start first: across a transformer's phase shift, a flat one finds a false root.
        for start in sorted(self.starts(), key=lambda start: self.errors(start).max()):
            voltage = self.newton(start)
            error = np.nan_to_num(self.errors(voltage), nan=np.inf)
            if error.max() < _TOLERANCE and abs(voltage).min() > _COLLAPSED:
                return self.result(voltage)
            attempts.append((error.max(), error.argmax(), voltage))
        raise self.failure(*min(attempts, key=lambda attempt: attempt[0]))

    def starts(self) -> Iterator[np.ndarray]:
        """The stored state, and flat magnitudes with the angles of a DC power flow."""
        stored = np.where(abs(self.stored) > _COLLAPSED, abs(self.stored), 1.0)
        yield np.where(self.held > 0, self.held, stored) * np.exp(1j * np.angle(self.stored))
        yield np.where(self.held > 0, self.held, 1.0) * np.exp(1j * self.dc_angles())

    def dc_angles(self) -> np.ndarray:
        index, branches = self.network.index, self.case.branches
        ends = [index[branch.start] for branch in branches] + [index[b.end] for b in branches]
        signs, lines = np.repeat([1.0, -1.0], len(branches)), np.tile(range(len(branches)), 2)
        incidence = csr_array((signs, (ends, lines)), shape=(len(index), len(branches)))
        weight = np.array([1 / abs(branch.impedance) for branch in branches])
        shift = np.angle([branch.ratio for branch in branches])
        laplacian = incidence @ diags_array(weight, shape=(len(weight),) * 2) @ incidence.T
        angle = np.where(self.slack, np.angle(self.stored), 0.0)
        power = (self.network.generation - self.network.drawn(np.ones(len(index)))).real
        power += incidence @ (weight * shift) - laplacian @ angle
        angle[self.angles] = _solved(laplacian[self.angles][:, self.angles], power[self.angles])
        return angle

    def errors(self, voltage: np.ndarray) -> np.ndarray:
        """The size of each bus's mismatch in the powers that are not free, in MVA."""
        mismatch = self.network.mismatch(voltage) * self.case.base_mva
        return np.hypot(mismatch.real * ~self.slack, mismatch.imag * (self.held == 0))

    def newton(self, voltage: np.ndarray) -> np.ndarray:
        """The iterate with the least mismatch."""
        best, least = voltage, np.inf
        for _ in range(_ITERATIONS):
            error = self.errors(voltage).max()
            if error < least:
                best, least = voltage, error
            if not _TOLERANCE <= error < np.inf:
                break
            mismatch = self.network.mismatch(voltage)
            residual = np.concatenate([mismatch.real[self.angles], mismatch.imag[self.magnitudes]])
            step = _solved(self.jacobian(voltage), residual)
            step /= max(1.0, abs(step).max() / _LARGEST_STEP)
            angle, magnitude = np.angle(voltage), abs(voltage)
            angle[self.angles] -= step[: len(self.angles)]
            magnitude[self.magnitudes] -= step[len(self.angles) :]
            voltage = magnitude * np.exp(1j * angle)
        return best

    def jacobian(self, voltage: np.ndarray) -> csr_array:
        network, magnitude = self.network, abs(voltage)
        sent = network.sent(voltage)
        cross = diags_array(voltage) @ (network.matrix @ diags_array(voltage)).conj()
        by_angle = (1j * (diags_array(sent) - cross)).tocsr()
        own = sent / magnitude + network.current + 2 * network.impedance * magnitude
        by_magnitude = (cross @ diags_array(1 / magnitude) + diags_array(own)).tocsr()
        columns = block_array(
            [[by_angle[:, self.angles], by_magnitude[:, self.magnitudes]]]
        ).tocsr()
        return block_array([[columns[self.angles].real], [columns[self.magnitudes].imag]])

    def result(self, voltage: np.ndarray) -> PowerFlow:
        sent, numbers = self.network.sent(voltage), self.network.numbers
        generation = sent + self.network.drawn(voltage)
        return PowerFlow(
            self.case,
            dict(zip(numbers, voltage.tolist(), strict=True)),
            dict(zip(numbers, generation.tolist(), strict=True)),
            float(sent.real.sum() * self.case.base_mva),
        )

    def failure(self, error: float, worst: np.intp, voltage: np.ndarray) -> InputError:
        if error < _TOLERANCE:
            worst = abs(voltage).argmin()
            symptom = f"the voltage collapses to {abs(voltage[worst]):.2f} p.u."
        else:
            symptom = f"at best, a mismatch of {error:.4g} MVA remains"
        bus, place = self.network.numbers[worst], "at"
        if bus < 0:
            bus, place = next((b.start for b in self.case.branches if b.end == bus), bus), "beside"
        return InputError(
            f"{self.case.path}: the power flow does not converge: {symptom} {place} bus {bus}. "
            "Check the loads and impedances there, or solve the case in your own tool first."
        )


def _solved(matrix: csr_array, right: np.ndarray) -> np.ndarray:
    """Not a number where the matrix is singular."""
    try:
        return splu(matrix.tocsc()).solve(right)
    except RuntimeError:
        return np.full(len(right), np.nan)


def _slack_buses(case: Case) -> list[int]:
    """The file's slack buses that have a unit; in an island with none, that of the largest unit."""
    slacks = []
    for island in map(set, islands(case)):
        units = [unit for unit in case.units if unit.bus in island]
        stated = [unit.bus for unit in units if case.buses[unit.bus].kind == BusKind.SLACK]
        if not stated:
            stated = [max(units, key=lambda unit: (bool(unit.voltage), unit.capacity)).bus]
            case.assume(
                f"Bus {stated[0]} takes up the losses: its island has no slack bus with a unit."
            )
        slacks += stated
    if fixed := [unit.label for unit in case.units if not (unit.voltage or unit.inverter)]:
        case.assume(f"Units at load buses keep their reactive power: {listed(fixed)}.")
    return slacks


def _as_last_solved(case: Case) -> Case | None:
    """The lines, two-winding transformers and loads alone, if the stored voltages solve them.

    Then the file's further devices were added after it was last solved, and its stored state is
    the only operating point that it has.
    """
    ends = {end for b in case.branches if b.kind == "line" for end in (b.start, b.end)}
    kept = replace(
        case,
        branches=[
            replace(branch, impedance=branch.impedance / branch.correction)
            for branch in case.branches
            if branch.kind == "line"
        ],
        loads=[load for load in case.loads if load.kind == "load"],
        buses={number: bus for number, bus in case.buses.items() if number >= 0 or number in ends},
    )
    added = [item.kind for item in case.branches if item.kind != "line"]
    added += [item.kind for item in case.loads if item.kind != "load"]
    added += ["impedance correction" for branch in case.branches if branch.correction != 1]
    if not added or len(islands(kept)) != len(islands(case)):
        return None
    equations = _Equations(kept)
    error = equations.errors(equations.stored).max()
    if not error < BALANCED_MVA:
        return None
    case.leave_out(
        "The power flow does not converge as the file stands. Its stored voltages balance every "
        f"bus to {error:.2g} MVA without these devices, which are therefore left "
        f"out: every {', '.join(dict.fromkeys(added))}."
    )
    return kept
