"""Random streams, from which every random number of a run comes, and times as samples."""

import math
import zlib

import numpy as np

from neuralpi.study.schema import Study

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
