"""What `[scenarios]` draws in a validation, written out. Stored runs depend on these numbers."""

from typing import NamedTuple

import numpy as np

from neuralpi.scenarios.draws import first_sample_at, random_stream


class Scenarios(NamedTuple):
    """Arrays are [scenarios, nodes]. The load acts from sample `load_sample` on."""

    initial_output: np.ndarray | None
    load: np.ndarray
    load_sample: int


def validation_scenarios(study, nodes, numbers):
    config, loads, starts = study.scenarios, np.zeros((len(numbers), nodes)), []
    size = np.broadcast_to(config.load_step, nodes)
    for load, number in zip(loads, numbers, strict=True):
        random = random_stream(study.seed, "validation", number)
        if size.any():
            stepped = random.integers(*config.load_nodes, endpoint=True)
            rank = (random.random(nodes) + (size == 0)).argsort().argsort()
            load[:] = np.where(rank < stepped, random.uniform(-1, 1, nodes) * size, 0.0)
        if config.initial_output:
            starts.append(random.uniform(*config.initial_output, nodes))
    first = first_sample_at(config.load_time, study.controller.sample_time)
    return Scenarios(np.array(starts) if starts else None, loads, first)
