"""The stresses that act between plant and controller. Each scenario draws its own."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from cosim._loop.job import Job
from cosim._occurrences import Occurrences
from neuralpi.common.arrays import Array
from neuralpi.common.errors import InputError
from neuralpi.common.graphs import Graph
from neuralpi.scenarios.draws import first_sample_at, random_stream
from neuralpi.study.stress import Stress
from neuralpi.systems.law import Consensus, ControlLaw
from neuralpi.tracing.ops import NUMPY

_DRAWN_AHEAD = 32


class LoopStresses:
    def __init__(self, job: Job, stress: Stress, numbers: Sequence[int]) -> None:
        self._seed, self._numbers, self._nodes = job.study.seed, numbers, job.nodes
        self._fault_sample = first_sample_at(stress.fault_time, job.study.controller.sample_time)
        self._history: deque[tuple[Array, Array]] = deque(maxlen=stress.delay + 1)
        self._noise = self._messages = None
        self.ended: set[int] = set()
        """The lanes that the master has given up."""
        self.occurrences = Occurrences(len(numbers), self.ended)
        if stress.noise:
            self._noise = _Draws(
                self._streams("noise"), lambda r, n: r.normal(0, stress.noise, (n, job.nodes))
            )
        self.failed = self._choose("actuators", stress.failed_actuators, job.nodes)
        """[lanes, nodes]: the actuators that have failed by the end."""
        self._any_failed = bool(self.failed.any())
        if stress.message_loss or stress.lost_links:
            assert job.law and job.law.consensus  # else the stress was refused
            links = job.law.consensus.links.edges
            arrives = _Draws(
                self._streams("messages"),
                lambda r, n: r.random((n, 2 * links)) >= stress.message_loss,
            )
            lost = self._choose("links", stress.lost_links, links)
            self._messages = _Messages(job.law, job.law.consensus, arrives, lost)

    def measure(self, sample: int, y: Array, eta: Array) -> tuple[Array, Array]:
        """What the controller sees. Until a delayed measurement is due, it sees the first."""
        if self._noise:
            y = y + (noise := self._noise.next())
            self.occurrences.count("noise", 1, np.abs(noise).max(axis=1))
            self.occurrences.move(sample)
        if self._history.maxlen == 1:
            return y, eta
        self.occurrences.count("delay", sample > 0)
        self._history.append((y.copy(), eta.copy()))
        return self._history[0]

    def deliver(self, sample: int, u: Array, w: Array) -> tuple[Array, Array]:
        if not (self._any_failed and sample >= self._fault_sample):
            return u, w
        if sample == self._fault_sample:
            self.occurrences.hold("failed_actuators", sample, self.failed)
        return np.where(self.failed, 0.0, u), np.where(self.failed, 0.0, w)

    def disturb_messages(self, sample: int, s: Array | None, s_next: Array | None) -> None:
        """Turn `s_next` into what it would be, had only some messages arrived."""
        if not (messages := self._messages):
            return
        if s is None or s_next is None:
            raise InputError(
                "validation.stress: no message can be lost, since the controller does not show "
                "its state s. Set message_loss and lost_links to 0."
            )
        with np.errstate(all="ignore"):
            s_next += messages.correction(s, sample >= self._fault_sample)
        self.occurrences.count("message_loss", (~messages.arrived).sum(axis=1))
        if sample == self._fault_sample:
            self.occurrences.hold("lost_links", sample, messages.lost_links)

    def _streams(self, purpose: str) -> list[np.random.Generator]:
        return [random_stream(self._seed, f"stress.{purpose}", n) for n in self._numbers]

    def _choose(self, purpose: str, count: int, among: int) -> NDArray[np.bool_]:
        """A larger count adds to the choice of a smaller one, so that stresses can be ranked."""
        if not count:
            return np.zeros((len(self._numbers), among), dtype=bool)
        return np.array([random.permutation(among) < count for random in self._streams(purpose)])


class _Draws:
    """A row of random numbers a sample for each lane, whichever lanes run beside it."""

    def __init__(
        self,
        streams: list[np.random.Generator],
        draw: Callable[[np.random.Generator, int], NDArray],
    ) -> None:
        self._streams, self._draw = streams, draw
        self._ahead: deque[NDArray] = deque()

    def next(self) -> NDArray:
        if not self._ahead:
            blocks = [self._draw(random, _DRAWN_AHEAD) for random in self._streams]
            self._ahead.extend(np.stack(blocks, axis=1))
        return self._ahead.popleft()


class _Messages:
    """Each link as two one-way channels. A receiver keeps the last message that reached it."""

    def __init__(
        self, law: ControlLaw, consensus: Consensus, arrives: _Draws, lost: NDArray[np.bool_]
    ) -> None:
        self._law, self._consensus, self._arrives = law, consensus, arrives
        links = consensus.links
        self._senders = np.concatenate([links.tails, links.heads])
        self._receivers = np.concatenate([links.heads, links.tails])
        self.lost_links, self._lost = lost, np.tile(lost, 2)
        self._received = np.zeros(self._lost.shape)
        # A channel pulls on its receiver alone: its other end is a spare node that is dropped.
        self._one_way = replace(
            consensus,
            links=Graph(law.nodes + 1, self._receivers, np.full(2 * links.edges, law.nodes)),
            gain=np.tile(consensus.gain, 2),
            scale=np.append(consensus.scale, 0.0),
        )

    def correction(self, s: Array, links_are_down: bool) -> Array:
        consensus = self._consensus
        sent = consensus.message(self._law.r(NUMPY, s))
        self.arrived = self._arrives.next()
        self._received = np.where(self.arrived, sent[:, self._senders], self._received)
        heard = sent[:, self._receivers] - self._received
        if links_are_down:
            heard[self._lost] = 0.0
        assumed = consensus.pull(NUMPY, NUMPY.differences(consensus.links, sent))
        return self._law.sample_time * (assumed - self._one_way.pull(NUMPY, heard)[:, :-1])
