"""The events and stresses that act between plant and controller. Each scenario draws its own."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from cosim._events import Player
from cosim._loop.job import Job
from cosim._occurrences import Occurrences
from neuralpi.common.arrays import Array
from neuralpi.common.errors import InputError
from neuralpi.common.graphs import Graph
from neuralpi.scenarios.draws import random_stream
from neuralpi.study.stress import Stress
from neuralpi.systems.law import Consensus, ControlLaw
from neuralpi.tracing.ops import NUMPY

_DRAWN_AHEAD = 32


class LoopStresses:
    def __init__(
        self, job: Job, stress: Stress, numbers: Sequence[int], *, open_loop: bool
    ) -> None:
        self._seed, self._numbers, self._nodes = job.study.seed, numbers, job.nodes
        self._history: deque[tuple[Array, Array]] = deque(maxlen=stress.delay + 1)
        self._noise = self._messages = None
        self.ended: set[int] = set()
        """The lanes that the master has given up."""
        self._player = Player(job.loop_plan, numbers)
        self.occurrences = self._player.count_in(Occurrences(len(numbers), self.ended))
        self._take_events()
        if stress.noise:
            self._noise = _Draws(
                self._streams("noise"), lambda r, n: r.normal(0, stress.noise, (n, job.nodes))
            )
        if not open_loop and (stress.message_loss or job.loop_plan.changes_port("link_up")):
            assert job.law and job.law.consensus  # else the stress was refused
            links = job.law.consensus.links.edges
            arrives = _Draws(
                self._streams("messages"),
                lambda r, n: r.random((n, 2 * links)) >= stress.message_loss,
            )
            self._messages = _Messages(job.law, job.law.consensus, arrives)

    def advance(self, sample: int) -> bool:
        """Go on to this sample's events, and say whether the set point has moved."""
        if changed := self._player.advance(sample):
            self._take_events()
        return any("y_ref" in effect.ports for effect in changed)

    def _take_events(self) -> None:
        values, lanes = self._player.values, (len(self._numbers), 1)
        self.y_ref: Array = values["y_ref"]
        """[lanes, 1 or nodes], or without the first axis where all lanes agree."""
        self.failed = values["available"] + np.zeros(lanes) == 0
        """[lanes, nodes]: the actuators that give nothing now."""
        self._any_failed, self._links_up = bool(self.failed.any()), values["link_up"]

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

    def deliver(self, u: Array, w: Array) -> tuple[Array, Array]:
        if not self._any_failed:
            return u, w
        return np.where(self.failed, 0.0, u), np.where(self.failed, 0.0, w)

    def disturb_messages(self, s: Array | None, s_next: Array | None) -> None:
        """Turn `s_next` into what it would be, had only some messages arrived."""
        if not (messages := self._messages):
            return
        if s is None or s_next is None:
            raise InputError(
                "validation.stress: no message can be lost, since the controller does not show "
                "its state s. Set message_loss and lost_links to 0."
            )
        with np.errstate(all="ignore"):
            s_next += messages.correction(s, self._links_up)
        self.occurrences.count("message_loss", (~messages.arrived).sum(axis=1))

    def _streams(self, purpose: str) -> list[np.random.Generator]:
        return [random_stream(self._seed, f"stress.{purpose}", n) for n in self._numbers]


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

    def __init__(self, law: ControlLaw, consensus: Consensus, arrives: _Draws) -> None:
        self._law, self._consensus, self._arrives = law, consensus, arrives
        links = consensus.links
        self._senders = np.concatenate([links.tails, links.heads])
        self._receivers = np.concatenate([links.heads, links.tails])
        self._received: Array | None = None
        # A channel pulls on its receiver alone: its other end is a spare node that is dropped.
        self._one_way = replace(
            consensus,
            links=Graph(law.nodes + 1, self._receivers, np.full(2 * links.edges, law.nodes)),
            gain=np.tile(consensus.gain, 2),
            scale=np.append(consensus.scale, 0.0),
        )

    def correction(self, s: Array, links_up: Array) -> Array:
        consensus = self._consensus
        sent = consensus.message(self._law.integral_term(NUMPY, {"s": s}))
        if self._received is None:
            self._received = sent[:, self._senders]
        self.arrived = self._arrives.next()
        self._received = np.where(self.arrived, sent[:, self._senders], self._received)
        heard = sent[:, self._receivers] - self._received
        heard *= np.tile(links_up, 2)
        assumed = consensus.pull(NUMPY, NUMPY.differences(consensus.links, sent))
        return self._law.sample_time * (assumed - self._one_way.pull(NUMPY, heard)[:, :-1])
