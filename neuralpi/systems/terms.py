"""The limits and the optional terms of a study's law, as fields of `ControlLaw`."""

from typing import Any

import numpy as np

from neuralpi.common.arrays import Array
from neuralpi.study.controller import Limits
from neuralpi.study.schema import Study, per_node
from neuralpi.systems.dispatch import cost_scale
from neuralpi.systems.functions import Curve
from neuralpi.systems.law import Derivative, SetpointFilter


def limits_of(study: Study, nodes: int) -> dict[str, Any]:
    config = study.controller
    if isinstance(config.limit, Limits):
        given = {side: value for side, value in config.limit if value is not None}
    else:
        given = {} if config.limit is None else {"limit": config.limit}
    found = {side: per_node(value, nodes, "controller.limit") for side, value in given.items()}
    if not config.sensor_nodes:
        return found
    acts = np.isin(np.arange(1, nodes + 1), config.sensor_nodes, invert=True)
    # A sensor's integrator stops where that of the last node to reach its limit does.
    scale = cost_scale(per_node(study.cost.weight, nodes, "cost.weight"), study.cost.power)
    for side, bound in found.items():
        levels = (scale * bound)[acts]
        found[side] = np.where(
            acts, bound, (levels.min() if side == "lower" else levels.max()) / scale
        )
    return found | {"acts": acts.astype(np.float64)}


def terms_of(study: Study, nodes: int) -> dict[str, Any]:
    config, found = study.controller, dict[str, Any]()

    def values(key: str, otherwise: float = 0.0) -> Array:
        return per_node(getattr(config, key) or otherwise, nodes, f"controller.{key}")

    def pace(lag: Array) -> Array:
        with np.errstate(divide="ignore"):
            return -np.expm1(-config.sample_time / lag)

    if config.rate_limit is not None:
        found["rate_limit"] = values("rate_limit")
    if values("dead_band").any():
        found["dead_band"] = values("dead_band")
    if values("measurement_filter").any():
        found["measurement_pace"] = pace(values("measurement_filter"))
    if config.derivative:
        share = pace(values("derivative_time", config.sample_time))
        # A ramp of the error then gives kd times its slope.
        found["derivative"] = Derivative(
            Curve.linear(values("kd") * share / config.sample_time), share
        )
    if has_setpoint_filter(study):
        found["setpoint_filter"] = SetpointFilter(
            np.zeros(nodes), pace(values("setpoint_filter", 1.0))
        )
    return found | ({} if config.integral else {"integrates": False})


def has_setpoint_filter(study: Study) -> bool:
    config = study.controller
    if config.setpoint_filter is not None:
        return bool(config.setpoint_filter)
    is_learned = config.kind != "none" and config.kp is None
    return is_learned and any(one.metric == "overshoot" for one in study.requirements)
