"""The size of each step, and when a stage is over."""

import math
from dataclasses import dataclass, field

CHECK_EVERY = 15
_WARM_UP = 5
_LAST_RATE = 0.01
_PATIENCE = 2
"""Checks."""
_LEAST_GAIN = 0.01
"""Of J; and ten times that of the violation."""
_MOST_RISE = 0.03
"""Of J. Beyond it the penalties are still pulling, and J is far from where it will rest."""
_DECAY_SHARE = 0.5
"""Of the episodes before it."""
_LONGEST_SEARCH = 450
_REPAIR_RATE, _MOST_REPAIRS = 0.15, 4


@dataclass
class Schedule:
    """With no set length, steps stay large until the checks stop improving, and then shrink.

    If the last check then misses a goal, the stage goes on with small steps, a few times.
    """

    episodes: int | None
    decay_from: int = 0
    end: int = 0
    repairs: int = 0
    costs: list[float] = field(default_factory=list)
    violations: list[float] = field(default_factory=list)

    @property
    def total(self) -> int | None:
        return self.episodes or self.end or None

    def rate(self, step: int) -> float:
        """The share of the largest step size, for the step with this number from 1."""
        done = (step - 1 - self.decay_from) / (self.total - self.decay_from) if self.total else 0.0
        cosine = _LAST_RATE + (1 - _LAST_RATE) * (1 + math.cos(math.pi * done)) / 2
        warm_up = min(_WARM_UP, 0.03 * self.episodes) if self.episodes else _WARM_UP
        return min(1, step / warm_up) * cosine * (_REPAIR_RATE if self.repairs else 1.0)

    def note(self, step: int, cost: float, violation: float) -> None:
        """Take in a check."""
        self.costs.append(cost)
        self.violations.append(violation)
        if self.total is None and (step >= _LONGEST_SEARCH or not self._is_moving()):
            self.decay_from, self.end = step, step + math.ceil(_DECAY_SHARE * step)

    def extend(self, step: int) -> bool:
        """Add a repair, if the stage may have one."""
        if self.episodes or self.repairs == _MOST_REPAIRS:
            return False
        self.repairs, self.decay_from, self.end = self.repairs + 1, step, step + 2 * CHECK_EVERY
        return True

    def _is_moving(self) -> bool:
        if len(self.costs) <= _PATIENCE:
            return True
        now, before = min(self.costs[-_PATIENCE:]), min(self.costs[-2 * _PATIENCE : -_PATIENCE])
        return now > (1 + _MOST_RISE) * before or any(
            min(history[-_PATIENCE:]) < (1 - gain) * min(history[-2 * _PATIENCE : -_PATIENCE])
            for history, gain in ((self.costs, _LEAST_GAIN), (self.violations, 10 * _LEAST_GAIN))
        )
