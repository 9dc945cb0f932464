"""The events and stresses that act between plant and controller. Each scenario draws its own."""

from collections.abc import Sequence

import numpy as np

from cosim._events import Player
from cosim._loop.channels import Measurements, Messages
from cosim._loop.job import Job
from cosim._occurrences import Occurrences
from neuralpi.common.arrays import Array
from neuralpi.common.errors import InputError
from neuralpi.study.conditions import Conditions
from neuralpi.study.stress import Stress


class LoopStresses:
    def __init__(
        self, job: Job, stress: Stress, numbers: Sequence[int], *, open_loop: bool
    ) -> None:
        self._numbers, self._sample = numbers, 0
        self.ended: set[int] = set()
        """The lanes that the master has given up."""
        self._player = Player(job.loop_plan, numbers)
        self.occurrences = self._player.count_in(Occurrences(len(numbers), self.ended))
        self._take_events()
        config = (Conditions() if open_loop else job.study.conditions).with_channels_under(stress)
        self.measure = Measurements(job, config, numbers, self.occurrences).seen
        """What the controller sees of y and eta at a sample."""
        self._messages = None
        is_disturbed = config.disturbs_messages or job.loop_plan.changes_port("link_up")
        if is_disturbed and not open_loop and job.law and job.law.consensus and job.law.integrates:
            self._messages = Messages(job, config, numbers, self.occurrences)

    def advance(self, sample: int) -> bool:
        """Go on to this sample's events, and say whether the set point has moved."""
        self._sample = sample
        if not (changed := self._player.advance(sample)):
            return False
        self._take_events()
        return any("y_ref" in effect.ports for effect in changed)

    def _take_events(self) -> None:
        values, lanes = self._player.values, (len(self._numbers), 1)
        self.y_ref: Array = values["y_ref"]
        """[lanes, 1 or nodes], or without the first axis where all lanes agree."""
        self.failed = values["available"] + np.zeros(lanes) == 0
        """[lanes, nodes]: the actuators that give nothing now."""
        self._any_failed, self._links_up = bool(self.failed.any()), values["link_up"]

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
                "No message can be lost or late, since the controller does not show its state s. "
                "Remove the keys for messages and links from [conditions] and [validation.stress]."
            )
        with np.errstate(all="ignore"):
            s_next += messages.correction(self._sample, s, self._links_up)
