"""`[plant]` for the two networks that have a native model and a Modelica twin."""

from typing import Annotated, Literal

from pydantic import Field

from neuralpi.study.fields import (
    MAX_NODES,
    Count,
    Labels,
    Lines,
    NonNegativePerNode,
    PerNode,
    Positive,
    PositivePerNode,
    Section,
)


class GridPlant(Section):
    """A power grid reduced to its machines. Outputs are in Hz, actions in per unit."""

    kind: Literal["grid"]
    """The swing equation of each machine, coupled by lossless lines."""
    frequency: Positive = 60.0
    """Nominal frequency, in Hz."""
    base_mva: Positive = 100.0
    """The power that is one per unit, in MVA."""
    bus: Labels | None = None
    """The bus of each machine, as the grid's own files number it."""
    inertia: PositivePerNode
    """2H over the nominal frequency for each machine, in p.u. s/Hz."""
    damping: NonNegativePerNode
    """Damping of each machine, in p.u./Hz. The guarantees need it above zero."""
    angle: PerNode = 0.0
    """Rotor angles at rest, in rad."""
    lines: Lines
    """Rows of [from, to, b]: the line carries b sin(angle difference), in p.u."""
    actuator_lag: NonNegativePerNode = 0.0
    """Time constant between an action and its effect, in s."""

    @property
    def nodes(self) -> int:
        if isinstance(self.inertia, list):
            return len(self.inertia)
        return max((max(line[:2]) for line in self.lines), default=1)


class PlatoonPlant(Section):
    """Vehicles in a line. Outputs are in m/s, gaps in m."""

    kind: Literal["platoon"]
    """Each vehicle tends to its preferred speed, and an action shifts that speed."""
    vehicles: Annotated[Count, Field(ge=2, le=MAX_NODES)]
    """How many vehicles there are; the first leads."""
    kappa: PositivePerNode = 1.0
    """How quickly each vehicle adapts its speed, in 1/s."""
    preferred_speed: PerNode
    """The speed of each vehicle with no action, in m/s."""
    rho: PositivePerNode = 1.0
    """The action that shifts each vehicle's speed by 1 m/s."""
    gap: Positive = 2.0
    """The gap between vehicles at the start, and where edge feedback is zero, in m."""
    actuator_lag: NonNegativePerNode = 0.0
    """Time constant between an action and its effect, in s."""

    @property
    def nodes(self) -> int:
        return self.vehicles
