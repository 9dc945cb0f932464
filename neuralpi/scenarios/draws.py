"""Drawing scenarios. Every random number of a run comes from `random_stream`."""

import math
import zlib
from dataclasses import dataclass

import numpy as np

from neuralpi.common.arrays import Array
from neuralpi.study.schema import Study, per_node

ROUNDING = 1e-9
"""The part of a sample by which a time may be late, and still count as that sample's."""


def random_stream(seed: int, purpose: str, number: int = 0) -> np.random.Generator:
    """A stream that depends on nothing else, so that any scenario or episode replays alone."""
    key = (zlib.crc32(purpose.encode()), number)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


def first_sample_at(time: float, sample_time: float) -> int:
    """The first sample at or after `time`, forgiving the rounding of the quotient."""
    return math.ceil(time / sample_time - ROUNDING)


def is_too_late(study: Study, time: float) -> bool:
    """Whether no step of the plant begins at or after `time`."""
    duration, sample_time = study.validation.duration, study.controller.sample_time
    first = first_sample_at(min(time, duration), sample_time)
    return first >= first_sample_at(duration, sample_time)


def warm_up_samples(study: Study) -> int:
    return first_sample_at(study.scenarios.warm_up, study.controller.sample_time)


@dataclass(frozen=True, eq=False)
class ScenarioBatch:
    """Arrays are [scenarios, nodes]. The load acts from sample `load_sample` on."""

    initial_output: Array | None
    load: Array
    load_sample: int


def training_scenarios(study: Study, nodes: int, episode: int) -> ScenarioBatch:
    return draw(study, nodes, study.training.batch, random_stream(study.seed, "training", episode))


def validation_scenarios(study: Study, nodes: int, numbers: list[int]) -> ScenarioBatch:
    """The scenarios with these numbers, which start at 1."""
    each = [draw(study, nodes, 1, random_stream(study.seed, "validation", n)) for n in numbers]
    starts = [one.initial_output for one in each if one.initial_output is not None]
    return ScenarioBatch(
        np.concatenate(starts) if starts else None,
        np.concatenate([one.load for one in each]),
        each[0].load_sample,
    )


def draw(study: Study, nodes: int, count: int, random: np.random.Generator) -> ScenarioBatch:
    config = study.scenarios
    size = per_node(config.load_step, nodes, "scenarios.load_step")
    load = np.zeros((count, nodes))
    if size.any():
        stepped = random.integers(*config.load_nodes, size=(count, 1), endpoint=True)
        # Nodes that cannot step rank last, so that they never take the place of one that can.
        rank = (random.random((count, nodes)) + (size == 0)).argsort(axis=1).argsort(axis=1)
        load = np.where(rank < stepped, random.uniform(-1, 1, (count, nodes)) * size, 0.0)
    start = (
        random.uniform(*config.initial_output, (count, nodes)) if config.initial_output else None
    )
    return ScenarioBatch(
        start, load, first_sample_at(config.load_time, study.controller.sample_time)
    )
