"""Choosing the device of a run: the one that was asked for, the one it began on, or the fastest."""

import logging
import math
import time

import torch

from neuralpi.common.errors import InputError
from neuralpi.common.progress import Progress
from neuralpi.training.devices import device_named, in_words, present_devices
from neuralpi.training.episodes import Episodes
from neuralpi.training.kernel.rollout import cores_left_to_the_kernel
from neuralpi.training.problem import Problem

_WORTH_LEAVING_THE_CPU = 0.8
"""Of its time. A near tie would otherwise give one seed two results."""
_ENOUGH_SECONDS, _MOST_ROUNDS = 0.5, 5
_log = logging.getLogger(__name__)


def episodes_on(name: str, problem: Problem, began_on: str, progress: Progress) -> Episodes:
    """`began_on` is the device that a checkpoint records, or empty."""
    present = present_devices()
    if name == "auto" and began_on in present:
        name = began_on
    if name == "auto":
        episodes = _fastest(problem, present, progress)
    else:
        episodes = Episodes(problem.on(device_named(name)))
    if began_on and began_on != episodes.device:
        _log.warning(
            "This run began on %s and goes on on %s, which rounds differently: its weights will "
            "differ from those of an unbroken run.",
            *map(in_words, (began_on, episodes.device)),
        )
    return episodes


def _fastest(problem: Problem, present: list[str], progress: Progress) -> Episodes:
    ready: dict[str, Episodes] = {}
    refusals: list[InputError] = []
    for name in present:
        if name == "mps" and "cpu" in ready and ready["cpu"].in_kernel:
            continue  # it has no kernel, and plain PyTorch does a hundred times the work
        if name != "cpu":
            progress(f"Preparing {in_words(name)}", 0, None, "")
        try:
            episodes = Episodes(problem.on(device_named(name)))
        except InputError as error:  # too little memory
            refusals.append(error)
        else:
            ready.setdefault(episodes.device, episodes)
    if not ready:
        raise refusals[0]
    if len(ready) == 1:
        return next(iter(ready.values()))
    seconds: dict[str, float] = {}
    progress("Timing an episode", 0, len(ready), "")
    for done, (name, episodes) in enumerate(ready.items(), 1):
        took = episode_seconds(episodes)
        if episodes.device == name or not seconds:  # or it has failed its check
            seconds[name] = took
        note = ", ".join(f"{1e3 * x:,.1f} ms on {in_words(k)}" for k, x in seconds.items())
        progress("Timing an episode", done, len(ready), note)
    if "cpu" in seconds:
        seconds["cpu"] *= _WORTH_LEAVING_THE_CPU
    return ready[min(seconds, key=seconds.__getitem__)]


def episode_seconds(episodes: Episodes) -> float:
    """The least mean over the kinds of episode, after a round that warms up. It changes nothing."""
    controller, kinds = episodes.problem.first_controller, max(1, len(episodes.constraints))

    def one_round() -> float:
        start = time.perf_counter()
        for episode in range(kinds):
            cost, penalty, _ = episodes.losses(controller(), episode)
            loss = cost if penalty is None else cost + penalty
            torch.autograd.grad(loss, list(controller.parameters()), allow_unused=True)
        return time.perf_counter() - start

    with torch.enable_grad(), cores_left_to_the_kernel():
        one_round()
        least, spent = math.inf, 0.0
        for _ in range(_MOST_ROUNDS):
            least, spent = min(least, took := one_round()), spent + took
            if spent > _ENOUGH_SECONDS:
                break
    return least / kinds
