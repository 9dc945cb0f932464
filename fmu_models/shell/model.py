"""What the packer needs to know of a model. `c/model.h` is the same contract on the C side."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

Causality = Literal["parameter", "calculatedParameter", "input", "output", "local"]


@dataclass(frozen=True, slots=True)
class Variable:
    """A scalar real. The variable at position `k` of a model is `v[k + 1]` in its C.

    Parameters and inputs need a `start`; an output or local that has one can be set before the
    end of initialisation. `depends_on` names the inputs and states that an output or a derivative
    follows at once, and `initially_depends_on` the inputs and parameters that fix its initial
    value. None means that it may depend on all of them.
    """

    name: str
    causality: Causality
    start: float | None = None
    unit: str = ""
    description: str = ""
    variability: Literal["fixed", "tunable", "discrete", "continuous"] | None = None
    minimum: float | None = None
    maximum: float | None = None
    nominal: float | None = None
    depends_on: Sequence[str] | None = None
    initially_depends_on: Sequence[str] | None = None


@dataclass(frozen=True)
class Model:
    """A model in C. `sources` maps file names to text, and holds at least `model.c`.

    Only `model.c` is compiled, so it includes any others. A model with `states` (even zero of
    them) is continuous: its first variables are the states, then come their derivatives, and the
    shell integrates it. Any other model takes its own steps, which model exchange has as events.
    """

    name: str
    variables: Sequence[Variable]
    sources: Mapping[str, str]
    description: str = ""
    private_values: int = 0
    scratch_values: int = 0
    step_size: float | None = None
    metadata: Mapping[str, str] = field(default_factory=dict)
    states: int | None = None
    indicators: int = 0
    extra_files: Mapping[str, str] = field(default_factory=dict)

    def derivative_references(self) -> range:
        states = self.states or 0
        return range(1 + states, 1 + 2 * states)
