"""Figures of a signal over a window, each as values per sample and their maximum or sum.

They are written in `Ops`, entry by entry, so a check in validation and a constraint in training
share one formula. Leading axes broadcast: validation passes many samples at once.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from neuralpi.tracing.ops import Ops, Signal

RISE = (0.1, 0.9)
"""The shares of a step between which the rise time is taken."""
_TINY = 1e-150


class Sample(NamedTuple):
    time: Signal
    x: Signal
    reference: Signal
    """What `x` should be at this time."""
    earlier: Signal = None
    """`x` as it was `Frame.lag` samples before, for the metrics that look back."""


class Frame(NamedTuple):
    """What holds all through the window. A signal here may differ by scenario and by entry."""

    sample_time: float
    samples: int
    """How many samples the window has."""
    origin: Signal = 0.0
    """Where a step starts from; for other metrics, `x` at the window's first sample."""
    target: Signal = 0.0
    """Where the step leads to."""
    start: Signal = 0.0
    """The time of the step, or of the event that the signal settles from."""
    band: tuple[float, float] = (0.0, 0.0)
    """The least and the greatest `x − reference` that is inside."""
    lag: int = 1
    held: bool = False
    """Whether the signal is constant from one sample to the next, as an action is."""

    @property
    def length(self) -> float:
        """Of the window, in samples. A lone sample stands for one."""
        return max(self.samples - 1.0, 1.0)


Term = tuple[Literal["max", "sum"], Callable[[Ops, Sample, Frame], Signal]]


@dataclass(frozen=True)
class Metric:
    words: str
    """What it is, with `{}` for the signal."""
    unit: str
    """With `{}` for the signal's unit."""
    terms: tuple[Term, ...]
    result: Callable[[Ops, Sequence[Signal], Sample, Frame], Signal]
    """From the reduced terms and the window's last sample."""
    looks_back: bool = False
    """Whether it needs `Sample.earlier`. Its terms then begin `lag` samples into the window."""
    unfinished: Callable[[Ops, Sequence[Signal], Sample, Frame], Signal] | None = None
    """Above zero where the window ends too early, so that `result` is only a lower bound."""


def _positive(ops: Ops, x: Signal) -> Signal:
    """One where `x` is above zero, and zero elsewhere."""
    return ops.unary("relu", ops.unary("sign", x))


def outside(ops: Ops, at: Sample, frame: Frame) -> Signal:
    """How far the signal is beyond its band; zero inside."""
    (low, high), offset = frame.band, at.x - at.reference
    return ops.unary("relu", offset - high) + ops.unary("relu", low - offset)


def _is_outside(ops: Ops, at: Sample, frame: Frame) -> Signal:
    return _positive(ops, outside(ops, at, frame))


def progress(ops: Ops, at: Sample, frame: Frame) -> Signal:
    """The share of the step that the signal has made; zero before it, and with no step."""
    step = frame.target - frame.origin
    begun = _positive(ops, at.time - frame.start + frame.sample_time / 2)
    return (
        (at.x - frame.origin) * (ops.unary("sign", step) / (ops.unary("abs", step) + _TINY)) * begun
    )


def _since_reaching(share: float) -> Term:
    """From the first sample at this share of the step to a time that is after every sample."""

    def term(ops: Ops, at: Sample, frame: Frame) -> Signal:
        reached = 1 - _positive(ops, share - progress(ops, at, frame))
        return reached * (frame.start + frame.samples * frame.sample_time - at.time)

    return "max", term


def _move(ops: Ops, at: Sample, frame: Frame) -> Signal:
    return ops.unary("abs", at.x - at.earlier)


def _area(ops: Ops, at: Sample, frame: Frame) -> Signal:
    return frame.sample_time * (at.earlier if frame.held else (at.x + at.earlier) / 2)


def _absolute_area(ops: Ops, at: Sample, frame: Frame) -> Signal:
    sizes = Sample(at.time, ops.unary("abs", at.x), at.reference, ops.unary("abs", at.earlier))
    return _area(ops, sizes, frame)


def _only(ops: Ops, reduced: Sequence[Signal], last: Sample, frame: Frame) -> Signal:
    return reduced[0]


def _deviation(ops: Ops, reduced: Sequence[Signal], last: Sample, frame: Frame) -> Signal:
    mean, square = (total / frame.samples for total in reduced)
    return ops.unary("sqrt", ops.unary("relu", square - mean * mean))


METRICS = {
    "max": Metric("the greatest value of {}", "{}", (("max", lambda ops, at, f: at.x),), _only),
    "min": Metric(
        "the least value of {}",
        "{}",
        (("max", lambda ops, at, f: -at.x),),
        lambda ops, reduced, last, f: -reduced[0],
    ),
    "peak": Metric(
        "the largest size of {}", "{}", (("max", lambda ops, at, f: ops.unary("abs", at.x)),), _only
    ),
    "final": Metric("the final value of {}", "{}", (), lambda ops, reduced, last, f: last.x),
    "mean": Metric(
        "the mean of {}",
        "{}",
        (("sum", lambda ops, at, f: at.x),),
        lambda ops, reduced, last, f: reduced[0] / f.samples,
    ),
    "rms": Metric(
        "the root mean square of {}",
        "{}",
        (("sum", lambda ops, at, f: at.x * at.x),),
        lambda ops, reduced, last, f: ops.unary("sqrt", reduced[0] / f.samples),
    ),
    # Sums about the origin keep a microhertz of noise on 60 Hz from being lost to rounding.
    "noise": Metric(
        "the root mean square of {} about its mean",
        "{}",
        (
            ("sum", lambda ops, at, f: at.x - f.origin),
            ("sum", lambda ops, at, f: (at.x - f.origin) ** 2),
        ),
        _deviation,
    ),
    "integral": Metric("the integral of {}", "{}·s", (("sum", _area),), _only, looks_back=True),
    "absolute_integral": Metric(
        "the integral of the size of {}", "{}·s", (("sum", _absolute_area),), _only, looks_back=True
    ),
    "travel": Metric("the total travel of {}", "{}", (("sum", _move),), _only, looks_back=True),
    "rate": Metric(
        "the fastest change of {}",
        "{}/s",
        (("max", _move),),
        lambda ops, reduced, last, f: reduced[0] / (f.lag * f.sample_time),
        looks_back=True,
    ),
    "overshoot": Metric(
        "how far {} overshoots, as a fraction of the step",
        "",
        (("max", progress),),
        lambda ops, reduced, last, f: ops.unary("relu", reduced[0] - 1),
    ),
    "rise_time": Metric(
        "the time that {} takes from 10% to 90% of the step",
        "s",
        tuple(map(_since_reaching, RISE)),
        lambda ops, reduced, last, f: reduced[0] - reduced[1],
        unfinished=lambda ops, reduced, last, f: 1 - _positive(ops, reduced[1]),
    ),
    "settling_time": Metric(
        "the time from the last event until {} stays within its band",
        "s",
        (("max", lambda ops, at, f: _is_outside(ops, at, f) * (at.time + f.sample_time)),),
        lambda ops, reduced, last, f: ops.unary("relu", reduced[0] - f.start),
        unfinished=lambda ops, reduced, last, f: outside(ops, last, f),
    ),
    # Every sample counts, so that neither end goes unseen, up to the length of the window.
    "time_outside": Metric(
        "the time that {} spends outside its band",
        "s",
        (("sum", _is_outside),),
        lambda ops, reduced, last, f: ops.clip(reduced[0], 0.0, f.length) * f.sample_time,
    ),
}
