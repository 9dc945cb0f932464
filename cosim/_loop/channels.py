"""The channels that training uses, fed with the random draws of validation's scenarios."""

from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from cosim._loop.job import Job
from cosim._occurrences import Occurrences
from neuralpi.common.arrays import Array
from neuralpi.scenarios.draws import random_stream
from neuralpi.study.conditions import Conditions
from neuralpi.systems.channel import Channel, MessageChannel
from neuralpi.systems.law import ControlLaw
from neuralpi.systems.system import Port
from neuralpi.tracing.ops import NUMPY, Signals

_DRAWN_AHEAD = 32


class Measurements:
    """What the controller sees of the plant, in each lane."""

    def __init__(
        self, job: Job, config: Conditions, numbers: Sequence[int], occurrences: Occurrences
    ) -> None:
        nodes, (least, most) = job.nodes, config.delay
        self._occurrences, self._delays, self._noise = occurrences, np.array(most), None
        ports = {"y": Port(nodes), "eta": Port(job.plant.info.edges)}
        self._channel = Channel(ports, min(most, job.samples))
        self._drawn: Signals = {}
        if np.any(config.noise):
            streams = _streams(job, "noise", numbers)
            self._noise = _Draws(streams, lambda r, n: r.normal(0, config.noise, (n, nodes)))
        if np.any(config.bias):
            shares = [r.uniform(-1, 1, nodes) for r in _streams(job, "bias", numbers)]
            self._drawn["bias"] = np.array(shares) * config.bias
        if least < most:
            streams = _streams(job, "delay", numbers)
            self._delays = np.array([r.integers(least, most, endpoint=True) for r in streams])
            self._drawn["delay"] = self._delays[:, None]

    def seen(self, sample: int, y: Array, eta: Array) -> tuple[Array, Array]:
        channel, count = self._channel, self._occurrences.count
        if not (channel.delay or self._noise or self._drawn):
            return y, eta
        inputs = self._drawn | {"y": y, "eta": eta}
        if self._noise:
            inputs["noise"] = self._noise.next()
            count("noise", 1, np.abs(inputs["noise"]).max(axis=1))
            self._occurrences.move(sample)
        if channel.delay:
            inputs |= {"y": y.copy(), "eta": eta.copy()}  # the master reuses its arrays
            count("delay", (self._delays > 0) & (sample > 0))
        if sample == 0:
            self._state = channel.initial_state(NUMPY, inputs)
            if "bias" in inputs:
                count("bias", y.shape[1], np.abs(inputs["bias"]).max(axis=1))
        self._state, seen = channel.step(NUMPY, self._state, inputs)
        return seen["y"], seen["eta"]


class Messages:
    """A controller's file has ideal links inside. This gives its integrators the difference."""

    def __init__(
        self, job: Job, config: Conditions, numbers: Sequence[int], occurrences: Occurrences
    ) -> None:
        assert job.law and job.law.consensus
        self._law: ControlLaw = job.law
        self._occurrences, timing = occurrences, (config.message_period, config.message_delay)
        self._channel = MessageChannel(job.law.consensus, config.message_loss, *timing)
        width = self._channel.outputs["received"].size
        self._chances = _Draws(
            _streams(job, "messages", numbers), lambda r, n: r.random((n, width))
        )

    def correction(self, sample: int, s: Array, links_up: Array) -> Array:
        """What must be added to the next state `s`, for the messages that really arrive."""
        channel, consensus = self._channel, self._channel.consensus
        sent = self._law.message(NUMPY, {"s": s})
        inputs = {"message": sent, "sample": np.full(1, sample)}
        is_due = (sample - channel.delay) % channel.period == 0
        if channel.loss:
            inputs["chance"] = self._chances.next()
            lost = (inputs["chance"] < channel.loss).sum(axis=1)
            self._occurrences.count("message_loss", lost * is_due)
        if channel.period > 1:
            self._occurrences.count("message_period", not is_due)
        if channel.delay:
            self._occurrences.count("message_delay", sample > 0)
        if sample == 0:
            self._state = channel.initial_state(NUMPY, inputs)
        self._state, outputs = channel.step(NUMPY, self._state, inputs)
        ideal = consensus.pull(NUMPY, NUMPY.differences(consensus.links, sent))
        real = consensus.pull_of_received(NUMPY, sent, outputs["received"], links_up)
        return self._law.sample_time * (ideal - real)


def _streams(job: Job, purpose: str, numbers: Sequence[int]) -> list[np.random.Generator]:
    return [random_stream(job.study.seed, f"stress.{purpose}", n) for n in numbers]


class _Draws:
    """A row of random numbers a sample for each lane, whichever lanes run beside it."""

    def __init__(
        self, streams: list[np.random.Generator], draw: Callable[[np.random.Generator, int], Array]
    ) -> None:
        self._streams, self._draw = streams, draw
        self._ahead: deque[Array] = deque()

    def next(self) -> Array:
        if not self._ahead:
            blocks = [self._draw(random, _DRAWN_AHEAD) for random in self._streams]
            self._ahead.extend(np.stack(blocks, axis=1))
        return self._ahead.popleft()
