"""What a plant's model may offer besides its equations. Each is in NumPy, with or without a batch.

The analysis uses what is offered, and otherwise makes do with the linearisation.
"""

from typing import Any, Protocol, runtime_checkable

from neuralpi.common.arrays import Array
from neuralpi.tracing.ops import Signal, Signals


@runtime_checkable
class Balance(Protocol):
    """A network in which all outputs agree at rest, and the edges only pass action on."""

    def need(self, y: Signal, inputs: Signals) -> Array:
        """What each node's action must supply, less its outflow, to stay at the output `y`."""


@runtime_checkable
class Storage(Protocol):
    """An energy about any operating point, which only the actions can raise."""

    def storage(self, state: Signals, rest: Signals, inputs: Signals) -> Array:
        """Its value in `state`, about the state `rest`."""

    def damping(self, inputs: Signals) -> Array | None:
        """D, where the energy leaks at Σ D (y − y*)². None if it leaves some dynamics out."""

    def states_along(self, y: Array, eta: Array, inputs: Signals) -> Signals:
        """The states that `storage` needs, from a run's [samples, width]. `eta` may be empty."""


@runtime_checkable
class Lines(Protocol):
    """Edges that couple the nodes by themselves, where gaps need the controller's feedback."""

    strengths: Array
    """The most that each can carry."""

    def angles(self, state: Signals) -> Array:
        """Across each line. What it carries rises with the angle, up to ±90°."""

    def can_carry(self, surplus: Array, inputs: Signals) -> bool:
        """Whether the lines can carry off each node's surplus within those angles."""


@runtime_checkable
class Labels(Protocol):
    """What its users call things, where its ports do not say."""

    node_names: tuple[str, ...]
    base_mva: float | None
    """The power that is one per unit, if actions are in per unit."""


@runtime_checkable
class ModelicaTwin(Protocol):
    """The Modelica library has a model of its class's name, with its inputs as parameters."""

    constants: dict[str, Any]
    """The other parameters of that model."""
