"""Faults between the keys of `[controller]`, each as a dotted key and what is wrong with it."""

from collections.abc import Iterator
from typing import Any

from neuralpi.study.controller import Controller, Limits

_Fault = tuple[str, str]


def law_faults(config: Controller) -> Iterator[_Fault]:
    for key, text in (*_gain_faults(config), *_term_faults(config), *_limit_faults(config)):
        yield f"controller.{key}", text


def law_size_faults(config: Controller, nodes: int) -> Iterator[_Fault]:
    key, sensors = "controller.sensor_nodes", set(config.sensor_nodes)
    if (highest := max(sensors, default=0)) > nodes:
        yield key, f"names node {highest}, but the plant has {nodes}. Number them 1 to {nodes}."
    elif len(sensors) == nodes:
        yield key, "names every node, so nothing acts. Leave at least one out."


def _gain_faults(config: Controller) -> Iterator[_Fault]:
    given = [gain for gain in ("kp", "ki", "kd") if getattr(config, gain) is not None]
    if given and config.kind != "linear":
        yield (
            given[0],
            f'a {config.kind} controller has no such gain. Remove it, or set kind = "linear".',
        )
    elif config.ki is not None and not config.integral:
        yield "ki", "is of the integral term, which is off. Remove it, or set integral = true."
    elif config.kd is not None and not config.derivative:
        yield "kd", "is of the derivative term, which is off. Remove it, or set derivative = true."
    elif given and (config.kp is None or (config.integral and config.ki is None)):
        yield given[0], "is given alone. Give both kp and ki, or neither."
    elif given and config.derivative and None in (config.kd, config.derivative_time):
        yield "derivative", "is not learned beside fixed gains. Give kd and derivative_time."
    elif given and config.setpoint_filter is True:
        yield "setpoint_filter", "is not learned beside fixed gains. Give its time constant, in s."


def _term_faults(config: Controller) -> Iterator[_Fault]:
    if config.derivative_time is not None and not config.derivative:
        yield (
            "derivative_time",
            "has no derivative term to filter. Remove it, or set derivative = true.",
        )
    for key in ("derivative", "setpoint_filter"):
        if config.kind == "none" and getattr(config, key):
            yield key, 'a controller of kind "none" has no such term. Remove it.'
    if not config.integral and config.design == 2 and config.kind != "none":
        yield (
            "integral",
            "design 2 shares effort through the integral term. Set controller.design = 1.",
        )
    if config.sensor_nodes and config.edge_feedback != "none" and config.kind == "none":
        yield "sensor_nodes", 'a controller of kind "none" measures no output. Remove it.'


def _limit_faults(config: Controller) -> Iterator[_Fault]:
    if not isinstance(limit := config.limit, Limits):
        return
    if limit.lower is None and limit.upper is None:
        yield "limit", "has neither lower nor upper. Give one, or remove the table."
    if limit.lower is None or limit.upper is None:
        return
    count = max(len(_entries(limit.lower, 1)), len(_entries(limit.upper, 1)))
    pairs = zip(_entries(limit.lower, count), _entries(limit.upper, count), strict=False)
    if wrong := next(((low, high) for low, high in pairs if low >= high), None):
        yield (
            "limit",
            f"lower = {wrong[0]:g} is not below upper = {wrong[1]:g}. Leave room between them.",
        )


def _entries(value: Any, count: int) -> list[float]:
    return value if isinstance(value, list) else [value] * count
