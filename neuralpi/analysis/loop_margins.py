"""The sampled loop near an operating point: its stability, and gain, phase and delay margins."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from neuralpi.analysis.loci import Crossings, Loci
from neuralpi.analysis.operating_points import OperatingPoint, connected
from neuralpi.analysis.steady_state import NEUTRAL, resolvent
from neuralpi.common.arrays import Array
from neuralpi.systems.functions import FixedFunction
from neuralpi.systems.law import ControlLaw
from neuralpi.systems.linear import Linearization, linearize
from neuralpi.systems.plant import PlantModel

_ENTRIES_AT_ONCE = 2_000_000
_MOST_DELAY_STATES = 200
_AGREEMENT = 0.005
_FAINTEST = np.log(1e-5)

StateSpace = tuple[Array, Array, Array, Array]


@dataclass(frozen=True)
class Margins:
    """By how much all actions together may change before the loop is unstable.

    A margin is infinite where nothing bounds it, and zero if the loop is unstable.
    """

    is_stable: bool
    gain_db: float = 0.0
    gain_reduction_db: float = 0.0
    """By how much the gain may fall, which matters if the plant is unstable alone."""
    phase_degrees: float = 0.0
    delay_seconds: float = 0.0
    """On top of the delay that the loop has."""
    gain_frequency: float = np.nan
    phase_frequency: float = np.nan
    """Both in rad/s: where the loop would oscillate at that margin."""

    @property
    def gain_factor(self) -> float:
        return 10 ** (self.gain_db / 20)


class LinearLoop:
    """The loop opened at the plant's actions, with measurements that are `delay` samples late.

    A dead band counts as passed, since the gain is greatest there. Messages arrive at once.
    """

    def __init__(
        self, plant: PlantModel, law: ControlLaw, point: OperatingPoint, delay: int = 0
    ) -> None:
        self.sample_time, self.delay = law.sample_time, delay
        measured = [name for name in law.inputs if name != "y_ref"]
        self.plant = dense(linearize(plant, point.state, point.inputs, ["u"], measured))
        seen = {name: point.outputs[name] for name in measured} | {"y_ref": point.inputs["y_ref"]}
        own = dict(point.controller)
        if law.dead_band is not None:
            ignored = np.clip(seen["y_ref"] - seen["y"], -law.dead_band, law.dead_band)
            seen["y_ref"] = seen["y_ref"] - ignored
            own["y_ref_filtered"] = seen["y_ref"] - law.setpoint
        law = replace(connected(law, point.inputs), dead_band=None)
        a, b, c, d = dense(linearize(law, own, seen, measured, ["u"]))
        available = np.reshape(point.inputs.get("available", 1.0), (-1, 1))
        self.controller = a, b, available * c, available * d
        self._closed: dict[int, tuple[Array, Any]] = {}

    def spectral_radius(self) -> float:
        """Modes that stay as they are, and do not show in the outputs, are left out."""
        return self._radius(self.delay)

    def margins(self) -> Margins:
        """A long delay adds no states, where the loci show that the loop bears it."""
        is_long = self.delay * len(self.controller[2]) > _MOST_DELAY_STATES
        bears_it = is_long and self._radius(0) < 1 and self._bearable_delay() > self.delay
        known = 0 if bears_it else self.delay
        if not self._radius(known) < 1:
            return Margins(False)
        loci, dt = self._loci(known, self.delay), self.sample_time
        rise, at_rise = loci.least(False, lambda at: _if_positive(-at.log.real, at))
        fall = loci.least(False, lambda at: _if_positive(at.log.real, at))[0]
        phase, at_phase = loci.least(True, lambda at: np.arccos(-np.cos(at.log.imag)))
        delay = loci.least(True, _delay)[0]
        if known == self.delay:
            if earlier := self._earlier_loss(rise, 1):
                rise, at_rise = earlier
            if earlier := self._earlier_loss(phase, -1j):
                phase, at_phase = earlier[0], abs(earlier[1])
                delay = min(delay, phase / at_phase) if earlier[1] > 0 else delay
        rise, fall = (20 * log / np.log(10) for log in (rise, fall))
        degrees = float(np.degrees(phase))
        return Margins(True, rise, fall, degrees, delay * dt, abs(at_rise) / dt, at_phase / dt)

    def response(self, radians: Array) -> Any:
        """Without the delay, and with the sign of negative feedback; [radians, nodes, nodes]."""
        return -frequency_response(self.controller, radians) @ frequency_response(
            self.plant, radians
        )

    @cached_property
    def _open_poles(self) -> Any:
        return np.concatenate([np.linalg.eigvals(a) for a, *_ in (self.plant, self.controller)])

    def _earlier_loss(self, margin: float, direction: complex) -> tuple[float, float] | None:
        """Where loci crowd, a crossing can be missed, so the poles have the last word.

        For a factor exp(direction · x) on the actions: the x below `margin` at which stability is
        lost, and the frequency in radians a sample. None if it is kept.
        """

        def furthest(x: float) -> complex:
            poles = np.linalg.eigvals(self._step(self.delay, np.exp(direction * x)))
            return poles[(np.abs(poles) * (np.abs(poles - 1) > NEUTRAL)).argmax()]

        stable, unstable = 0.0, (1 - _AGREEMENT) * margin
        if not np.isfinite(margin) or abs(furthest(unstable)) < 1:
            return None
        while unstable - stable > _AGREEMENT * (unstable + 1e-3) / 4:
            middle = (stable + unstable) / 2
            stable, unstable = (middle, unstable) if abs(furthest(middle)) < 1 else (stable, middle)
        return stable, float(np.angle(furthest(unstable)))

    def _bearable_delay(self) -> float:
        return self._loci(0, 0).least(True, _delay)[0]

    def _loci(self, known: int, delay: int) -> Loci:
        poles = np.concatenate([self._open_poles, self._closed_loop(known)[1]])
        return Loci(self.response, poles[np.abs(poles - 1) > 10 * NEUTRAL], delay)

    def _step(self, delay: int, factor: complex = 1.0) -> Array:
        """The closed loop's matrix. It is linear, so a late action stands for late outputs."""
        (a, b, c, _), (own_a, own_b, own_c, own_d) = self.plant, self.controller
        nodes = b.shape[1]
        unit = np.eye(len(a) + len(own_a) + delay * nodes)
        x, own, in_transit = np.split(unit, [len(a), len(a) + len(own_a)])
        line = np.vstack([own_c @ own + own_d @ c @ x, in_transit])
        moved = a @ x + factor * (b @ line[-nodes:])
        return np.vstack([moved, own_a @ own + own_b @ c @ x, line[:-nodes]])

    def _closed_loop(self, delay: int) -> tuple[Array, Any]:
        """Its matrix and its poles."""
        if delay not in self._closed:
            step = self._step(delay)
            is_finite = np.isfinite(step).all()
            self._closed[delay] = step, np.linalg.eigvals(step) if is_finite else np.array([np.inf])
        return self._closed[delay]

    def _radius(self, delay: int) -> float:
        step, poles = self._closed_loop(delay)
        is_neutral = np.abs(poles - 1) <= NEUTRAL
        radius = float(np.abs(poles[~is_neutral]).max(initial=0.0))
        if radius < 1 and is_neutral.any():
            c = self.plant[2][: self.plant[1].shape[1]]
            y = np.pad(c, ((0, 0), (0, len(step) - c.shape[1]))).T
            for _ in range(2):  # which leaves of y what the neutral modes hold
                y = NEUTRAL * resolvent(step.T - np.eye(len(step)), NEUTRAL)(y)
            if not np.abs(y).max() < 1e-2 * np.abs(c).max():
                return 1.0
        return radius


def has_finite_slopes(law: ControlLaw) -> bool:
    return not law.consensus or law.consensus.phi != FixedFunction("cbrt")


def frequency_response(system: StateSpace, radians: Array) -> Any:
    """[radians, outputs, inputs], at frequencies in radians a sample."""
    a, b, c, d = system
    change, shifts = a - np.eye(len(a)), np.expm1(1j * radians)[:, None, None]
    parts = np.array_split(shifts, min(len(shifts), 1 + len(shifts) * a.size // _ENTRIES_AT_ONCE))
    eye = np.eye(len(a))
    return np.concatenate([c @ np.linalg.solve(z * eye - change, b[None]) + d for z in parts])


def dense(linear: Linearization) -> StateSpace:
    return linear.a.toarray(), linear.b.toarray(), linear.c.toarray(), linear.d.toarray()


def _if_positive(log: Array, at: Crossings) -> Array:
    return np.where((log > 0) & (at.log.real > _FAINTEST), log, np.inf)


def _delay(at: Crossings) -> Array:
    """The samples of delay that turn a locus onto −1."""
    return (at.log.imag + np.pi) % (2 * np.pi) / at.radians
