"""Where a plant rests at a set point, and where a closed loop comes to rest."""

from dataclasses import dataclass, field, replace

import numpy as np

from neuralpi.analysis.steady_state import steady_state
from neuralpi.systems.functions import FixedFunction
from neuralpi.systems.law import ControlLaw
from neuralpi.systems.linear import linearize
from neuralpi.systems.plant import PlantModel
from neuralpi.systems.system import Ports, defaults, prefixed, under
from neuralpi.tracing.ops import NUMPY, Ops, Signal, Signals

_ROUNDING = 1e-7
_STIFFNESS = 1e3


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """No array has a batch axis."""

    state: Signals
    inputs: Signals
    """All of the plant's, with the action `u` that holds it here, and `y_ref`."""
    outputs: Signals
    controller: Signals = field(default_factory=dict)
    """The law's states, where a law holds the plant."""
    saturated: bool = False
    """Whether an action is held back by its limit."""

    @property
    def at_setpoint(self) -> bool:
        y, y_ref = self.outputs["y"], self.inputs["y_ref"]
        return bool(np.abs(y - y_ref).max() <= _ROUNDING * (np.abs(y_ref).max() or 1.0))


def plant_operating_point(
    plant: PlantModel, setpoint: Signal, inputs: Signals | None = None
) -> OperatingPoint | None:
    """The state and the actions that hold the outputs at `setpoint`; None where none do.

    Where many do, as in a network, each node meets its own need. `inputs` are the plant's, by
    name; those left out have their defaults.
    """
    values = _completed(plant, inputs) | {"y_ref": setpoint}
    start = _sized(plant.initial_state(NUMPY, values), plant.states)
    with np.errstate(all="ignore"):
        effect = abs(linearize(plant, start, values, ["u"], ["y"]).b).max(axis=0).toarray().ravel()
    if not (np.isfinite(effect) & (effect > 0)).all():
        return None
    gain = _STIFFNESS / effect

    def change(ops: Ops, x: Signals) -> tuple[Signals, Signals]:
        """As under a stiff integrator at each node, which need not be stable to be solved for."""
        state, held = under("plant", x), values | {"u": x["u"]}
        y = plant.observe(ops, state, held)["y"]
        changes = _plant_change(ops, plant, state, held) | {"u": (setpoint - y) * gain}
        return changes, {"y": y, "u": x["u"]}

    found = steady_state(change, prefixed("plant", start) | {"u": np.array(values["u"], float)})
    if found is None:
        return None
    state, values = under("plant", found), values | {"u": found["u"]}
    return OperatingPoint(state, values, plant.observe(NUMPY, state, values))


def working_point(
    plant: PlantModel, setpoint: Signal, inputs: Signals | None = None
) -> tuple[Signals, Signals]:
    """The state and the inputs at the set point, or at the start if the plant cannot rest there."""
    if point := plant_operating_point(plant, setpoint, inputs):
        return point.state, point.inputs
    values = _completed(plant, inputs)
    return plant.initial_state(NUMPY, values), values


def operating_point(
    plant: PlantModel, law: ControlLaw, inputs: Signals | None = None, near: Signals | None = None
) -> OperatingPoint | None:
    """Where the closed loop rests, be that stable or not; None where no such point is found.

    Args:
        inputs: the plant's inputs by name, `y_ref`, `available` and `link_up`, as they stay.
            A `u` among them is added to the law's action.
        near: a state of `ClosedLoop` to start from; left out, the initial one. Design 1 has many
            equilibria, of which this picks the one that the loop would reach.
    """
    values = {"y_ref": law.setpoint, "available": 1.0} | _completed(plant, inputs)
    static = _static(connected(law, values))
    state = under("plant", near) if near else plant.initial_state(NUMPY, values)
    start = prefixed("plant", _sized(state, plant.states))
    start["s"] = near["controller.s"] if near else np.zeros(law.nodes)

    def decide(ops: Ops, x: Signals) -> tuple[Signals, Signals, Signals]:
        outputs = plant.observe(ops, under("plant", x), values)
        seen = {name: outputs[name] for name in law.inputs if name != "y_ref"}
        after, actions = static.step(ops, {"s": x["s"]}, seen | {"y_ref": values["y_ref"]})
        return seen, after, values | {"u": values["u"] + actions["u"] * values["available"]}

    def change(ops: Ops, x: Signals) -> tuple[Signals, Signals]:
        seen, after, held = decide(ops, x)
        changes = _plant_change(ops, plant, under("plant", x), held) | {"s": after["s"] - x["s"]}
        return changes, seen | {"r": static.integral_term(ops, x)}

    if (found := steady_state(change, start)) is None:
        return None
    state, (seen, _, values) = under("plant", found), decide(NUMPY, found)
    own, saturated = _law_at_rest(law, static, found["s"], seen | {"y_ref": values["y_ref"]})
    return OperatingPoint(state, values, plant.observe(NUMPY, state, values), own, saturated)


def connected(law: ControlLaw, values: Signals) -> ControlLaw:
    """The law with only the links that are up."""
    if not law.consensus:
        return law
    gain = law.consensus.gain * values.get("link_up", 1.0)
    return replace(law, consensus=replace(law.consensus, gain=gain))


def _completed(plant: PlantModel, inputs: Signals | None) -> Signals:
    """What follows from the inputs at the start, such as a grid's dispatch, stays if given."""
    given = inputs or {}
    return plant.completed(NUMPY, {k: x for k, x in given.items() if k in plant.inputs}) | given


def _sized(state: Signals, ports: Ports) -> Signals:
    return {name: np.broadcast_to(state[name], port.size) for name, port in ports.items()}


def _plant_change(ops: Ops, plant: PlantModel, state: Signals, inputs: Signals) -> Signals:
    after = plant.advance(ops, state, inputs)
    return prefixed("plant", {k: (after[k] - x) * float(plant.substeps) for k, x in state.items()})


def _static(law: ControlLaw) -> ControlLaw:
    """A law with the same equilibria, and none of the terms that act only on the way there.

    With an integral term, the middle of a dead band stands for all of it.
    """
    consensus = law.consensus and replace(law.consensus, power=0, phi=FixedFunction("linear"))
    return replace(
        law,
        consensus=consensus,
        rate_limit=None,
        derivative=None,
        measurement_pace=None,
        setpoint_filter=None,
        dead_band=None if law.integrates else law.dead_band,
    )


def _law_at_rest(
    law: ControlLaw, static: ControlLaw, s: Signal, seen: Signals
) -> tuple[Signals, bool]:
    """All its states, and whether a limit holds an action back."""
    w = static.step(NUMPY, {"s": s}, seen)[1]["w"]
    free = replace(static, limit=None, lower=None, upper=None).step(NUMPY, {"s": s}, seen)[1]["w"]
    # The filters start at rest on the first measurement, but that of the set point does not.
    unshaped = replace(law, setpoint_filter=None)
    state = unshaped.step(NUMPY, defaults(unshaped.states) | {"s": s}, seen)[0]
    state |= {"s": s, "started": 1.0, "y_ref_filtered": seen["y_ref"] - law.setpoint}
    state["w_last"] = w - (0.0 if law.initial_action is None else law.initial_action)
    return _sized(state, law.states), bool((w != free).any())
