"""The study's `[[requirements]]` as goals of training."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from neuralpi.common.arrays import Array
from neuralpi.common.patterns import matcher
from neuralpi.scenarios.model import Drawn, ScenarioModel
from neuralpi.scenarios.requirements import Demand
from neuralpi.study.requirements import OF_A_STEP
from neuralpi.systems.loop import ClosedLoop
from neuralpi.systems.metrics import METRICS, RISE, Frame, Metric, Sample, progress
from neuralpi.systems.system import defaults, under
from neuralpi.tracing.ops import NUMPY, Ops, Signal, Signals
from neuralpi.training.goals import Goal
from neuralpi.training.measures import Windowed
from neuralpi.training.spans import Spans

_LOOP_NAMES = {"effort": "w", "gaps": "eta"}
_LEVELS = ("max", "min", "final", "mean")
"""Metrics whose limit counts from where the signal rests, and not from zero."""
_NO_OVERSHOOT = 0.01
"""What takes the place of a limit of zero as the scale of an overshoot."""
_SOFTNESS = 0.1
"""Of a band's half width: the distance over which a sample comes to count as outside."""
_log = logging.getLogger(__name__)
_Entries = list[tuple[str, int]]


def requirement_goals(
    demand: Demand, loop: ClosedLoop, scenarios: ScenarioModel, spans: Spans
) -> Iterator[Goal]:
    """One for each of its limits."""
    config, aim = demand.config, 1 - demand.study.training.margin
    aim *= loop.plant.tightening.get(config.name, 1.0)
    if config.max is None and config.min is None:
        return
    if not (among := _entries_of(demand, loop)):
        _log.warning(
            "%s: the training model has no variable '%s', so '%s' is judged but not trained for.",
            *(demand.key, config.signal, config.name),
        )
        return
    chosen = demand.entries(len(among))
    entries, prefix = [among[k] for k in chosen], f"requirement {demand.index}"
    read, late = partial(_read, entries), lateness(demand)
    from_zero = not late and not demand.window[0]

    def start_of(drawn: Drawn) -> Array:
        return read(NUMPY, _at_the_start(loop, scenarios, drawn))

    def draws(drawn: Drawn) -> Drawn:
        count = len(drawn["seed"])
        found = {"applies": demand.cases[drawn.get("case", np.zeros((1, 1))).astype(int)]}
        if config.metric in (*OF_A_STEP, "settling_time"):
            frame = demand.frame(scenarios.plan, drawn, chosen)
            frame = demand.with_origin(frame, scenarios.plan, start_of(drawn))
            found |= {f"frame.{k}": getattr(frame, k) for k in ("start", "origin", "target")}
        if from_zero:
            first = _at_the_start(loop, scenarios, drawn)
            first["y_ref"] = scenarios.at(drawn, 0)["y_ref"]
            first["e"] = first["y_ref"] - first["y"]
            found |= {"x": read(NUMPY, first), "reference": reference(NUMPY, first)}
        return {f"{prefix}.{k}": np.full((count, len(chosen)), x, float) for k, x in found.items()}

    def reference(ops: Ops, signals: Signals) -> Signal:
        if config.of_loop != "y":
            return demand.reference(0.0)
        return demand.reference(ops.take(ops.broadcast(signals["y_ref"], len(among)), chosen))

    example = scenarios.draw(1, np.random.default_rng(0))
    rest = np.reshape(start_of({}), -1)
    frame = demand.frame(scenarios.plan, example, chosen)._replace(origin=rest)
    value = Windowed(METRICS[config.metric], len(chosen), read, *demand.window, frame)
    value = replace(value, reference=reference, initial=rest, late=late)
    if from_zero:
        value = replace(value, at_zero=lambda ops, x: (x[f"{prefix}.x"], x[f"{prefix}.reference"]))
    value = replace(value, varying=lambda ops, signals: under(f"{prefix}.frame", signals))
    at_setpoint = np.broadcast_to(reference(NUMPY, {"y_ref": loop.controller.setpoint}), len(rest))
    for side, limit in ((1, config.max), (-1, config.min)):
        if limit is None:
            continue
        smooth = _smooth(config.metric, limit, aim) if side > 0 else None
        yield Goal(
            prefix + "-" * (side < 0),
            value,
            limit,
            side
            * _scale(
                demand, limit, [rest, at_setpoint] if config.of_loop == "y" else [rest], spans
            ),
            aim,
            replace(value, metric=smooth) if smooth else None,
            over=1.0 if config.share is None else 1 - aim * (1 - config.share) / 2,
            applies=lambda ops, drawn: drawn[f"{prefix}.applies"],
            draws=draws,
            requirement=config.name,
        )


def lateness(demand: Demand) -> int:
    """The loop hands over each sample's outputs with the action of the sample before."""
    return int(demand.config.of_loop in ("u", "effort"))


def _entries_of(demand: Demand, loop: ClosedLoop) -> _Entries:
    if name := demand.config.of_loop:
        port = _LOOP_NAMES.get(name, name)
        if port == "eta" and port not in loop.plant.outputs:
            return []
        size = loop.plant.outputs["eta" if port == "eta" else "y"].size
        return [(port, k) for k in range(size)]
    signal, matches = demand.config.signal, matcher(demand.config.signal)
    ports = {name: port for name, port in loop.plant.inputs.items() if name != "u"}
    return [
        (name, k)
        for name, port in (loop.plant.outputs | ports).items()
        for k in range(port.size)
        if signal in (name, name.rpartition("[")[0], label := f"{name}[{k + 1}]")
        or matches(name)
        or (port.size > 1 and matches(label))
    ]


def _read(entries: _Entries, ops: Ops, signals: Signals) -> Signal:
    by_port: dict[str, list[int]] = {}
    for port, k in entries:
        by_port.setdefault(port, []).append(k)
    parts = [ops.take(signals[port], ks) for port, ks in by_port.items()]
    grouped = [(port, k) for port, ks in by_port.items() for k in ks]
    return ops.take(ops.concatenate(parts), [grouped.index(entry) for entry in entries])


def _at_the_start(loop: ClosedLoop, scenarios: ScenarioModel, drawn: Drawn) -> Signals:
    plant, action = loop.plant, loop.controller.initial_action
    values = plant.completed(NUMPY, {name: drawn[name] for name in plant.inputs if name in drawn})
    state = plant.initial_state(NUMPY, values) | under("warm", drawn)
    outputs = defaults(plant.outputs) | plant.observe(NUMPY, state, values)
    actions = dict.fromkeys(("u", "w"), np.zeros(plant.nodes) if action is None else action)
    return values | outputs | actions | {"e": np.zeros(plant.nodes)}


def _scale(demand: Demand, limit: float, rests: list[Array], spans: Spans) -> Array | float:
    """The room that there is inside the limit."""
    config = demand.config
    usual = {"u": spans.action, "effort": spans.action, "y": np.median(spans.p)}
    usual["e"] = usual["y"]
    if config.metric not in _LEVELS:
        return abs(limit) or _NO_OVERSHOOT * (
            1 if config.metric in OF_A_STEP else usual.get(config.of_loop or "", 1)
        )
    room = np.abs(limit - np.array(rests))
    room = np.where(room > 1e-6 * abs(limit), room, np.inf).min(axis=0)
    return np.where(np.isfinite(room), room, usual.get(config.of_loop or "") or abs(limit) or 1.0)


def _smooth(metric: str, limit: float, aim: float) -> Metric | None:
    """A time has no gradient, so the signal itself is held down after it, or up before it."""

    def in_bands(ops: Ops, at: Sample, frame: Frame) -> Signal:
        low, high = frame.band
        return ops.unary("abs", at.x - at.reference - (low + high) / 2) / ((high - low) / 2 or 1.0)

    def when_due(ops: Ops, at: Sample, frame: Frame) -> Signal:
        overdue = at.time - frame.start - aim * limit + frame.sample_time
        return ops.where_positive(overdue, in_bands(ops, at, frame), 0.0)

    def risen(ops: Ops, at: Sample, frame: Frame) -> Signal:
        early = frame.start + aim * limit - at.time + frame.sample_time
        made = ops.where_positive(early, progress(ops, at, frame), 0.0)
        return ops.where_positive(ops.unary("abs", frame.target - frame.origin), made, 1.0)

    def outside(ops: Ops, at: Sample, frame: Frame) -> Signal:
        beyond = ops.unary("tanh", (in_bands(ops, at, frame) - 1) / _SOFTNESS)
        return (1 + beyond) * (frame.sample_time / limit / 2)

    if metric == "rise_time":
        return Metric("", "", (("max", risen),), lambda ops, x, *_: (1 - x[0]) / (1 - RISE[1]))
    if metric == "time_outside" and limit:
        return Metric("", "", (("sum", outside),), lambda ops, x, *_: x[0])
    if metric in ("settling_time", "time_outside"):
        return Metric("", "", (("max", when_due),), lambda ops, x, *_: x[0])
    return None
