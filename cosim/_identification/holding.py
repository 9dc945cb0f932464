"""A loop that holds the plant at its set point, found by trying gains on the FMU itself.

Each candidate runs twice, with opposite kicks on its actions half-way. Their difference shows
whether the loop is stable and how soon it settles, whatever else moves the plant.
"""

from dataclasses import dataclass, replace

import numpy as np

from cosim._identification.bench import Bench
from cosim._identification.experiments import Experiments, Records
from cosim._identification.probing import RUNAWAY, Probe, Wiring
from neuralpi.common.arrays import Array

_STAGE = "Finding the operating point"
_TIME_SCALES = 8
_PLAIN = ((0.5, 1.2, 0.0), (0.5, 6.0, 0.0))
_WIDE = ((0.12, 2.0, 0.0), (1.3, 12.0, 0.0), (0.5, 8.0, 1.4))
"""kp times the step response at a time T, and the integral and derivative times over T."""
_KICK = 0.01
"""Of a large move of the output."""
_SETTLED = 0.03


@dataclass(frozen=True, eq=False)
class Trial:
    gains: Array
    """[kp, ki, kd] × nodes"""
    failure: str = ""
    settling: float = np.inf
    """Samples after a kick. Infinite if the loop does not come to rest."""
    lead_in: int = 0
    """Samples from the start until the plant is at its operating point."""
    y: Array | None = None
    u: Array | None = None
    """These two at the end, unless the run ended early."""
    off: tuple[int, ...] = ()
    """The nodes that stay to one side of their set point."""
    steady: bool = False
    """Whether those have stopped coming nearer."""
    losing: tuple[int, float] | None = None
    """A node whose error grew to the end with its action at a limit, and that limit."""

    @property
    def holds(self) -> bool:
        return bool(np.isfinite(self.settling)) and not self.off


@dataclass(frozen=True, eq=False)
class Search:
    bench: Bench
    rest: Experiments
    """One run at the set point, with no events."""
    probe: Probe
    tolerance: float
    """The error that counts as none."""

    def candidates(self, wiring: Wiring, wide: bool) -> list[Array]:
        """Rules like Ziegler and Nichols', for time scales from a sample to the whole probe."""
        nodes, acts = np.arange(len(wiring.signs)), self.probe.acts
        own = np.abs(self.probe.steps[:, wiring.pairing, nodes])[:, acts]
        own = np.maximum.accumulate(own[: np.isfinite(own).all(axis=1).sum()])
        if len(own) < 2 or not own[-1].all():
            return []
        silent = (own <= 1e-12 * own[-1]).sum(axis=0) - 1
        longest = max(min(len(own) - 1, self.rest.samples // 12), 2)
        found = []
        for span in np.unique(np.geomspace(1.5, longest, _TIME_SCALES).round()).astype(int):
            time = np.minimum(silent + span, len(own) - 1)
            for gain, integral, derivative in _WIDE if wide else _PLAIN:
                gains, kp = np.zeros((3, len(nodes))), gain / own[time, np.arange(len(time))]
                gains[:, acts] = kp, kp / (integral * time), kp * derivative * time
                found.append(gains * wiring.signs)
        return found[::-1]  # the gentle ones first, as they are the least likely to crash the FMU

    def trials(self, gains: list[Array], wiring: Wiring, samples: int, wide: bool) -> list[Trial]:
        if not gains:
            return []
        probe, (lower, upper, _) = self.probe, self.rest.limits
        move = np.maximum(_KICK * (10 if wide else 1) * probe.size, 30 * probe.noise)
        # Unequal kicks of both signs reach every mode.
        pattern = np.cos(2.4 * np.arange(len(move))) * 0.5 + (-1.0) ** np.arange(len(move)) * 0.8
        kicks = np.abs(gains)[:, 0] * move[list(wiring.pairing)]
        kicks = np.minimum(kicks, 0.05 * (upper - lower)) * pattern
        dither = np.zeros((samples // 2 + 1, 2 * len(gains), len(move)))
        dither[-1, 0::2], dither[-1, 1::2] = kicks, -kicks
        experiments = replace(
            self.rest.lanes([0] * 2 * len(gains)),
            samples=samples,
            gains=np.repeat(gains, 2, axis=0).transpose(1, 0, 2),
            dither=dither,
            reach=RUNAWAY * probe.size if wide else probe.reach,
            pairing=wiring.pairing,
        )
        records = self.bench.run(_STAGE, experiments)
        return [
            self._judged(one, records.lanes([2 * k, 2 * k + 1]), move, wiring)
            for k, one in enumerate(gains)
        ]

    def _judged(self, gains: Array, pair: Records, move: Array, wiring: Wiring) -> Trial:
        if not pair.complete.all():
            return Trial(gains, next(filter(None, pair.failures), ""), losing=self._losing(pair))
        samples, acts, (lower, upper, _) = len(pair.u), self.probe.acts, self.rest.limits
        half, late = samples // 2, slice(-max(samples // 5, 2), None)
        swing = (np.abs(pair.y[:, 0] - pair.y[:, 1]) / move)[:, acts].max(axis=1)
        band = max(_SETTLED * swing[half:].max(), 1.3 * swing[half // 2 : half].max() * self._noisy)
        settling = _last(swing[half:] > band)
        answers = swing[half:].max() > max(2 * band, 1e-4)
        error = self.rest.setpoint[0, 0] - pair.y.mean(axis=1)
        peak, left = np.maximum(np.abs(error).max(axis=0), move), np.abs(error[late].mean(axis=0))
        pinned = ((pair.u[late] <= lower) | (pair.u[late] >= upper)).all(axis=(0, 1))
        pinned = pinned[np.argsort(wiring.pairing)] | (not answers)
        large = (left > 0.02 * peak).astype(int) + (left > self.tolerance) + pinned >= 2
        off = np.flatnonzero(large & (np.ptp(np.sign(error[late]), axis=0) == 0) & acts)
        arrived = _last((np.abs(error) > np.maximum(0.01 * peak, 0.3 * move))[:, acts].any(axis=1))
        approach = np.abs(error[late][0] - error[-1])[off]
        return Trial(
            gains,
            settling=settling if answers and settling < 0.8 * half else np.inf,
            lead_in=int(1.3 * arrived + settling) if arrived < 0.8 * samples else half,
            y=pair.y[-1].mean(axis=0),
            u=pair.u[-1].mean(axis=0),
            off=tuple(off.tolist()),
            steady=bool((approach < 0.01 * left[off]).all()),
            losing=self._losing(pair),
        )

    def _losing(self, pair: Records) -> tuple[int, float] | None:
        length, (lower, upper, _) = int(pair.lengths[0]), self.rest.limits
        if length < 8:
            return None
        late = slice(length - length // 3, length)
        u, error = pair.u[late, 0], self.rest.setpoint[0, 0] - pair.y[late, 0]
        pushes = ((u >= upper) & (error > 0)) | ((u <= lower) & (error < 0))
        nodes = np.flatnonzero(pushes.all(axis=0) & (np.abs(error[-1]) > 1.02 * np.abs(error[0])))
        return (int(nodes[0]), float(u[-1, nodes[0]])) if nodes.size else None

    @property
    def _noisy(self) -> bool:
        return bool(self.probe.noise.any())


def _last(flags: np.ndarray) -> int:
    """How many entries there are up to the last true one."""
    return int(np.flatnonzero(flags)[-1]) + 1 if flags.any() else 0
