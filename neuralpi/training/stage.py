"""One descent from first episode to last, and its state in a checkpoint."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuralpi.common.errors import InputError, TrainingDivergedError
from neuralpi.runs.checkpoint import Checkpoint, arrays_under
from neuralpi.runs.goals import stored
from neuralpi.study.schema import Study
from neuralpi.systems.law import ControlLaw
from neuralpi.systems.system import prefixed
from neuralpi.training.adam import Adam
from neuralpi.training.controller import PARAMETRISATION, Controller
from neuralpi.training.episodes import Check, Episodes
from neuralpi.training.program import numpy_law
from neuralpi.training.schedule import CHECK_EVERY, Schedule
from neuralpi.training.tensors import to_numpy

_LINEAR_PACE = 2.0
"""A network's slope is the sum of several parameters, and a gain is one."""
_JUMP, _RECENT = 3.0, 10
"""An update was unstable if it multiplies J by this. Recent episodes say when to look."""
_SLOWER, _SLOWEST = 0.5, 1e-3
_HALVINGS = 4


class Stage:
    """`baseline` is the tuned linear law, once that stage is over."""

    def __init__(
        self, episodes: Episodes, controller: Controller, baseline: ControlLaw | None = None
    ) -> None:
        self.episodes, self.controller, self.baseline = episodes, controller, baseline
        self.config = controller.study.training
        self.adam, self.schedule = (
            Adam(list(controller.parameters())),
            Schedule(self.config.episodes),
        )
        self.losses: list[float] = []
        self.outcome: Check | None = None
        """The thorough check of the controller that the stage ended with."""
        self.is_over, self._pace = False, 1.0
        self._start = self._stable = self._best = self.adam.weights
        self._best_rank = math.inf, math.inf

    @property
    def is_last(self) -> bool:
        return self.baseline is not None or self.controller.study.controller.kind == "linear"

    def run_episode(self) -> None:
        step, tried = len(self.losses) + 1, self.adam.weights
        losses = self.episodes.losses(self.controller(), step - 1)
        cost, recent = losses.cost.item(), max(self.losses[-_RECENT:], default=math.inf)
        rate = self.config.learning_rate * (1.0 if self.baseline else _LINEAR_PACE) * self._pace
        has_overflowed = losses.penalty is not None and not losses.penalty.isfinite()
        has_overflowed &= self._pace > _SLOWER**3  # beyond that, the update was not the cause
        has_jumped = cost > _JUMP * recent and self._is_far_worse(cost, "training", step - 1)
        has_jumped |= has_overflowed and not tried.equal(self._stable)
        if has_jumped or not self.adam.descend(losses, step, rate * self.schedule.rate(step)):
            self._step_back(step, tried)
            return
        self.losses.append(cost)
        losses.press(self.adam.penalty_share < 1)
        if step >= (self.schedule.total or math.inf):
            self._conclude(step)
        elif step % CHECK_EVERY == 0:
            self._check(step)

    def _is_far_worse(self, cost: float, purpose: str, number: int) -> bool:
        """Than the last stable weights on the same scenarios, which may just be hard ones."""
        weights = self.adam.weights
        self.adam.set_weights(self._stable)
        before = self.episodes.cost(self.controller(), purpose, number)
        self.adam.set_weights(weights)
        return not cost <= _JUMP * before

    def _step_back(self, step: int, tried: Tensor) -> None:
        """The episode is run again, from the last weights that were checked, with smaller steps."""
        self.adam.set_weights(self._stable)
        self.adam.moments[0] = 0
        if self._pace < _SLOWEST or torch.equal(tried, self._stable):
            raise _diverged(step)
        self._pace *= _SLOWER

    def _check(self, step: int) -> None:
        check = self.episodes.check(self.controller(), step // CHECK_EVERY)
        is_finite = all(found.ratio < math.inf for found in check.findings)
        if is_finite and check.cost < _JUMP * min(self.schedule.costs, default=math.inf):
            self._stable, self._pace = self.adam.weights, min(1.0, self._pace / _SLOWER**0.5)
        self.schedule.note(step, *_rank(check)[::-1])
        if (rank := _rank(check)) < self._best_rank:
            self._best, self._best_rank = self.adam.weights, rank

    def _conclude(self, step: int) -> None:
        """End with the best controller that met every goal, or else the one that came nearest."""
        last, self.outcome = self.adam.weights, self._thorough_check(step)
        if self._best_rank[1] == math.inf and self._is_far_worse(self.outcome.cost, "check", 0):
            self.adam.set_weights(self._stable)
            raise _diverged(step)
        if self.outcome.violation and self.schedule.extend(step):
            return
        self.is_over = True
        if self._best_rank < _rank(self.outcome):
            self.adam.set_weights(self._best)
            if _rank(earlier := self._thorough_check(step)) < _rank(self.outcome):
                self.outcome = earlier
            else:
                self.adam.set_weights(last)
        if self.baseline and self.outcome.unmet:
            self._retreat(step)

    def _retreat(self, step: int) -> None:
        """The networks began as the tuned linear law. If that met every goal, go back toward it."""
        ended = self.adam.weights
        self.adam.set_weights(self._start)
        if (outcome := self._thorough_check(step)).unmet or not math.isfinite(outcome.cost):
            self.adam.set_weights(ended)
            return
        best, near, far = self._start, self._start, ended
        for _ in range(_HALVINGS):
            self.adam.set_weights(middle := (near + far) / 2)
            check = self._thorough_check(step)
            near, far = (near, middle) if check.violation else (middle, far)
            if not check.violation and _rank(check) < _rank(outcome):
                best, outcome = middle, check
        self.adam.set_weights(best)
        self.outcome = outcome

    def _thorough_check(self, step: int) -> Check:
        return self.episodes.check(self.controller(), step, thorough=True)

    def checkpoint(self) -> Checkpoint:
        with torch.no_grad():
            law = numpy_law(self.controller())
        tensors = prefixed("controller", self.controller.state_dict())
        tensors |= {"moments": self.adam.moments, "stable": self._stable, "best": self._best}
        tensors |= {"start": self._start}
        resume: dict[str, Any] = {name: to_numpy(x) for name, x in tensors.items()}
        resume |= {"usual_length": self.adam.usual_length, "parametrisation": PARAMETRISATION}
        resume |= {"best_rank": self._best_rank, "pace": self._pace, "is_over": self.is_over}
        resume |= prefixed("schedule", asdict(self.schedule))
        del resume["schedule.episodes"]  # which the study says
        for run, constraints in self.episodes.constraints.items():
            resume |= prefixed(run, constraints.state())
        resume |= stored(self.outcome.unmet if self.outcome and self.is_over else [])
        losses = np.array(self.losses, dtype=np.float64)
        return Checkpoint(law, losses, self.is_last and self.is_over, resume, self.baseline)

    @classmethod
    def resumed(cls, episodes: Episodes, checkpoint: Checkpoint) -> "Stage":
        """A checkpoint of release 0.1.0 holds only the weights and Adam's state."""
        controller, saved = saved_controller(episodes.problem.study, checkpoint), checkpoint.resume
        stage = cls(episodes, controller, checkpoint.baseline)
        stage.losses = checkpoint.losses.tolist()
        stage.adam.moments = torch.tensor(saved["moments"])
        stage.adam.usual_length = saved["usual_length"].item()
        stage.is_over = bool(saved.get("is_over", len(stage.losses) == stage.config.episodes))
        if "start" in saved:
            stage._start = torch.tensor(saved["start"])
        if "best" in saved:
            stage._stable, stage._best = torch.tensor(saved["stable"]), torch.tensor(saved["best"])
            stage._best_rank, stage._pace = tuple(saved["best_rank"].tolist()), saved["pace"].item()
        fields = {name: x.tolist() for name, x in arrays_under("schedule.", saved).items()}
        stage.schedule = Schedule(stage.config.episodes, **fields)
        for run, constraints in episodes.constraints.items():
            constraints.restore(arrays_under(f"{run}.", saved))
        return stage


def _diverged(step: int) -> TrainingDivergedError:
    return TrainingDivergedError(
        f"The closed loop diverged in episode {step}, and smaller steps did not help. The last "
        "good weights are kept. Lower training.learning_rate or controller.sample_time."
    )


def _rank(check: Check) -> tuple[float, float]:
    return (check.violation, check.cost) if math.isfinite(check.cost) else (math.inf, math.inf)


def saved_controller(study: Study, checkpoint: Checkpoint) -> Controller:
    state = arrays_under("controller.", checkpoint.resume)
    try:
        return Controller.restored(study, checkpoint.law.nodes, state, bool(checkpoint.baseline))
    except RuntimeError:
        raise InputError(
            "The checkpoint's weights do not fit the run's study. "
            "Restore study.toml, or train again into another folder."
        ) from None
