"""Either loops that hold the plant, or what in the study keeps any loop from doing so.

A fault of wiring is named only on evidence: a loop with the other wiring must hold the FMU.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cosim._identification.holding import Search, Trial
from cosim._identification.linear import Linear
from cosim._identification.probing import Wiring, best_pairing, relative_gains
from neuralpi.common.arrays import Array
from neuralpi.common.errors import InputError

_LONGEST_SEARCH = 64_000
_WEAK_PAIRING, _NO_PAIRING = 0.5, 0.1


class CannotHoldError(InputError):
    """No loop that was tried brings the plant to its set point."""


class OutOfReachError(CannotHoldError):
    """Loops stop short of it, or lose it, whatever their gains."""


class WiringError(InputError):
    """A loop with this other wiring holds the plant."""

    def __init__(self, message: str, wiring: Wiring) -> None:
        super().__init__(message)
        self.wiring = wiring


@dataclass(frozen=True)
class NodeNames:
    """What the study calls each node's variables."""

    outputs: list[str]
    inputs: list[str]
    scales: list[float]
    """Of the inputs."""


def holding_loops(search: Search, names: NodeNames, scenario_samples: int) -> list[Trial]:
    """Those that hold, with the quickest to settle first."""
    own, readings = Wiring.plain(len(names.inputs)), search.probe.readings()
    others = [wiring for wiring in dict.fromkeys(wiring for wiring, _ in readings) if wiring != own]
    is_suspect = all(
        wiring == readings[0][0]
        and (wiring.pairing == own.pairing or gains.diagonal().min() < _NO_PAIRING)
        for wiring, gains in readings
    )
    trials: list[Trial] = []

    def holding(wiring: Wiring, samples: int, wide: bool) -> list[Trial]:
        found = search.trials(search.candidates(wiring, wide), wiring, samples, wide)
        trials.extend(found if wiring == own else ())
        return sorted((one for one in found if one.holds), key=lambda one: one.settling)

    def refuse_wiring(samples: int) -> None:
        for wiring in others:
            if holding(wiring, samples, wide=False):
                gains = next(gains for each, gains in readings if each == wiring)
                raise WiringError("\n".join(_wiring_faults(wiring, gains, names)), wiring)

    for attempt, samples in enumerate(_horizons(search, scenario_samples)):
        trials.clear()
        if is_suspect:
            refuse_wiring(samples)
        if found := holding(own, samples, wide=False):
            return found
        if not is_suspect:
            refuse_wiring(samples)
        if attempt < 2 and (found := holding(own, samples, wide=True)):
            return found
        if attempt and (stuck := _stuck(trials, search)):
            raise OutOfReachError(_out_of_reach(stuck, search, names))
        if (losing := [one.losing for one in trials if one.losing]) and _is_lost(trials, attempt):
            raise OutOfReachError(
                _running_away(*losing[-1], search, names, is_suspect and bool(others))
            )
        if all(one.failure for one in trials) and trials:
            raise search.bench.plant_error(trials[0].failure)
    if stuck := _stuck(trials, search):
        raise OutOfReachError(_out_of_reach(stuck, search, names))
    if stable := [one for one in trials if np.isfinite(one.settling)]:
        return sorted(
            stable, key=lambda one: one.settling
        )  # something in the plant keeps moving it
    if (failures := [one.failure for one in trials if one.failure]) and all(
        one.y is None for one in trials
    ):
        raise search.bench.plant_error(failures[0])
    raise CannotHoldError(
        f"plant: none of the PI and PID loops that were tried brought it to rest at the set point "
        f"within {samples:,} samples. If it is slow, lengthen controller.sample_time and "
        "validation.duration. If it is fast or unstable, shorten the sample time, widen "
        "controller.limit, or start it nearer to the set point."
    )


def _horizons(search: Search, scenario_samples: int) -> Iterator[int]:
    last = min(max(16 * scenario_samples, 8000), _LONGEST_SEARCH, search.bench.longest)
    samples = search.rest.samples
    while samples < last:
        yield samples
        samples *= 4
    yield last


def _stuck(trials: list[Trial], search: Search) -> Trial | None:
    """The loop that came nearest, if it has come to a stop away from the set point."""
    setpoint, size = search.rest.setpoint[0, 0], search.probe.size
    ended = [(np.abs((one.y - setpoint) / size).max(), one) for one in trials if one.y is not None]
    nearest = min(ended, key=lambda pair: pair[0])[1] if ended else None
    return nearest if nearest and nearest.off and nearest.steady else None


def _is_lost(trials: list[Trial], attempt: int) -> bool:
    """An error may grow for a while, as in a dead time, unless that has ended every run."""
    is_over = attempt or all(one.y is None for one in trials)
    return bool(is_over) and sum(bool(one.losing) for one in trials) >= 0.75 * len(trials)


def _setpoint(search: Search, node: int) -> str:
    """Loops are tried where scenarios typically end, which may be no number in the study."""
    is_moved = any(event.kind == "setpoint" for event in search.bench.job.study.events)
    return f"{search.rest.setpoint[0, 0, node]:.6g}" + " (after the events)" * is_moved


def _running_away(
    node: int, limit: float, search: Search, names: NodeNames, is_miswired: bool
) -> str:
    wiring = " Its first response also suggests a wrong sign or pairing in plant.inputs."
    return (
        f"controller.setpoint: {_setpoint(search, node)} is out of reach. With "
        f"'{names.inputs[node]}' at its limit of {limit:.4g}, '{names.outputs[node]}' still moves "
        "away from it. Widen controller.limit, change the set point, or start the plant nearer to "
        f"it.{wiring * is_miswired}"
    )


def _out_of_reach(trial: Trial, search: Search, names: NodeNames) -> str:
    assert trial.y is not None and trial.u is not None
    lower, upper, _ = search.rest.limits
    pinned = (trial.u <= lower) | (trial.u >= upper)
    node = next((node for node in trial.off if pinned[node]), trial.off[0])
    action, setpoint = names.inputs[node], _setpoint(search, node)
    how = f"with '{action}' at its limit of {trial.u[node]:.4g}"
    remedy = "Widen controller.limit, or change the set point."
    if not pinned[node]:
        how = f"however far '{action}' goes (to {trial.u[node]:.4g})"
        remedy = (
            "Something in the plant limits it, or ties it to another output: change the set point."
        )
    return (
        f"controller.setpoint: {setpoint} is out of reach. '{names.outputs[node]}' comes to "
        f"rest at {trial.y[node]:.6g}, {how}. {remedy}"
    )


def _wiring_faults(wiring: Wiring, gains: Array, names: NodeNames) -> Iterator[str]:
    if wiring.pairing != tuple(range(len(gains))):
        yield (
            "plant.inputs: they are paired with the wrong outputs. "
            f"{_pairing(wiring.pairing, gains, names)} A PI loop holds the plant that way."
        )
    for action in np.flatnonzero(np.array(wiring.signs) < 0):
        name, output = names.inputs[action], names.outputs[wiring.pairing[action]]
        yield (
            f"plant.inputs: the sign of '{name}' is reversed: a greater action lowers '{output}', "
            f'and must raise it. Write {{name = "{name}", scale = {-names.scales[action]!r}}}, and '
            "mirror its limits."
        )


def _pairing(pairing: tuple[int, ...], gains: Array, names: NodeNames) -> str:
    node = int(gains.diagonal().argmin())
    order = ", ".join(f'"{names.inputs[action]}"' for action in np.argsort(pairing))
    return (
        f"The relative gain array has {gains[node, node]:.2g} for '{names.inputs[node]}' and "
        f"'{names.outputs[node]}', where 1 is ideal. List the inputs in the order [{order}]."
    )


def pairing_doubts(model: Linear, samples: float, acts: np.ndarray, names: NodeNames) -> list[str]:
    """On the fitted model, over the time that the holding loop takes to settle."""
    gains, active = np.eye(len(acts)), np.ix_(acts, acts)
    gains[active] = relative_gains(model.response(np.exp(1 / samples))[active])
    pairing = tuple(best_pairing(gains).tolist())
    if pairing == tuple(range(len(acts))) or gains.diagonal().min() >= _WEAK_PAIRING:
        return []
    return [
        f"Another pairing of inputs and outputs may do better. {_pairing(pairing, gains, names)}"
    ]


def refuse_sharing(model: Linear, names: NodeNames) -> None:
    """Design 2 moves effort between nodes, which must leave their outputs equal."""
    assert model.groups is not None
    if (apart := np.flatnonzero(model.groups != model.groups[0])).size:
        raise InputError(
            "controller.design: this plant cannot share effort. Moving it from one node to another "
            f"leaves a lasting difference between '{names.outputs[0]}' and "
            f"'{names.outputs[apart[0]]}', so design 2 would rest off the set point for good. "
            "Set design = 1, and remove controller.communication."
        )
