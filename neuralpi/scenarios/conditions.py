"""What `[conditions]` do to the channels of the loop, and what each scenario draws for that."""

from dataclasses import replace

import numpy as np

from neuralpi.common.arrays import Array
from neuralpi.study.conditions import Conditions
from neuralpi.study.schema import per_node
from neuralpi.systems.channel import MessageChannel
from neuralpi.systems.loop import ClosedLoop
from neuralpi.tracing.random import MOST_SEED


def under_conditions(loop: ClosedLoop, config: Conditions) -> ClosedLoop:
    messages, consensus = None, loop.controller.consensus
    if consensus and config.disturbs_messages:
        timing = config.message_period, config.message_delay
        messages = MessageChannel(consensus, config.message_loss, *timing)
    noise = per_node(config.noise, loop.plant.nodes, "conditions.noise")
    return replace(loop, delay=config.delay[1], noise=noise, messages=messages)


def draw_conditions(
    config: Conditions, nodes: int, count: int, random: np.random.Generator
) -> dict[str, Array]:
    """The inputs of the channels that differ by scenario, [count, width] each."""
    drawn: dict[str, np.ndarray] = {"seed": random.integers(MOST_SEED, size=(count, 1))}
    if config.delay[0] < config.delay[1]:
        drawn["delay"] = random.integers(*config.delay, size=(count, 1), endpoint=True)
    if (bias := per_node(config.bias, nodes, "conditions.bias")).any():
        drawn["bias"] = bias * random.uniform(-1, 1, (count, nodes))
    return {name: values.astype(np.float64) for name, values in drawn.items()}
