"""`[plant]` or `[validation.plant]` for a simulator that runs beside the controller."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from neuralpi.study.fields import (
    MAX_NODES,
    Count,
    File,
    Labels,
    NonNegative,
    PerNode,
    Positive,
    PositivePerNode,
    Section,
)

_HOST = r"[A-Za-z0-9][A-Za-z0-9.-]*"


def _numbers_as_text(buses: Any) -> Any:
    if not isinstance(buses, list | tuple):
        raise ValueError("is not a list of buses. Write it like [3, 4].")
    return [str(bus) if type(bus) is int else bus for bus in buses]


def _host(text: str) -> str:
    if not re.fullmatch(_HOST, text):
        raise ValueError(f'{text!r} is not a host. Write it like "127.0.0.1".')
    return text


def _host_and_port(text: str) -> str:
    found = re.fullmatch(rf"{_HOST}:([0-9]{{1,5}})", text)
    if not found or not 0 < int(found[1]) < 65535:
        raise ValueError(f'{text!r} is not a host and a port. Write it like "127.0.0.1:23404".')
    return text


def _distinct(names: list[str]) -> list[str]:
    seen = set()
    for name in names:
        if name in seen:
            raise ValueError(f"names {name!r} twice. Give each once.")
        seen.add(name)
    return names


_Text = Annotated[str, Field(min_length=1)]
_Keys = Annotated[list[_Text], Field(min_length=1), AfterValidator(_distinct)]


class AndesPlant(Section):
    """A full power network in ANDES. Outputs are rotor speeds in Hz, actions in per unit."""

    kind: Literal["andes"]
    """The plant is simulated by ANDES."""
    case: File
    """The network: PSS/E .raw, or ANDES's own .xlsx or .json."""
    dyr: File | None = None
    """The PSS/E dynamic data that goes with a .raw case."""
    bus: Annotated[Labels, AfterValidator(_distinct)] | None = None
    """The bus of each node. Left out, it is `plant.bus`, or else every bus with a machine."""
    action: Literal["injection", "governor"] = "injection"
    """Whether an action is power injected at the node's bus, or moves its governors' reference."""
    trip: Annotated[list[str], BeforeValidator(_numbers_as_text)] = Field(default=[])
    """Buses. In each scenario the machines of one trip, at `validation.stress.fault_time`."""
    max_step: Annotated[Positive, Field(ge=1e-4)] = 0.02
    """The longest integration step, in s. A step is never longer than a sample."""


class HelicsPlant(Section):
    """A federate of a HELICS co-simulation, which exchanges one double under each key."""

    kind: Literal["helics"]
    """The plant is a HELICS federate."""
    outputs: _Keys | None = None
    """The keys that the plant publishes, one for each node. Left out: y[1], y[2] and so on."""
    inputs: _Keys | None = None
    """The keys under which actions are published. Left out: u[1], u[2] and so on."""
    loads: _Keys | None = None
    """The keys under which a validation publishes its load steps. Left out: d[1] and so on."""
    starts: _Keys | None = None
    """The keys under which a validation publishes drawn initial outputs. Left out: y0[1] and on."""
    gaps: _Keys | None = None
    """The keys of a platoon's gaps, in m. Left out: eta[1], eta[2] and so on."""
    output_unit: str | None = None
    """The unit that HELICS converts outputs to. Left out, it is that of `[plant]`, if any."""
    input_unit: str | None = None
    """The unit that actions and loads are published in. Left out, it is that of `[plant]`."""
    command: Annotated[list[_Text], Field(min_length=1)] | None = None
    """The program and arguments that start the plant for each scenario, with a broker of its own.
    {broker}, {scenario}, {python} and {1}, {2}, ... for `files` are filled in."""
    files: list[File] = Field(default=[])
    """The files that `command` needs."""
    federates: Annotated[Count, Field(le=16)] = 1
    """How many federates `command` starts."""
    broker: Annotated[str, AfterValidator(_host_and_port)] = "127.0.0.1:23404"
    """The host and port of the running broker that is joined where there is no `command`."""
    interface: Annotated[str, AfterValidator(_host)] = "127.0.0.1"
    """The address of this machine at which that broker reaches the controller."""
    core: Literal["zmq", "zmq_ss", "tcp", "tcp_ss"] = "zmq"
    """The HELICS core type, which all federates and the broker share."""
    name: _Text = "neuralpi"
    """The controller's name in the federation."""
    timeout: Annotated[Positive, Field(le=1e6)] = 30.0
    """How long to wait for the broker, for peers to join and for each sample, in s of real time."""
    max_age: NonNegative = 0.0
    """How long an output may go unpublished before the plant counts as gone, in simulated s."""

    @model_validator(mode="after")
    def _files_go_with_a_command(self) -> Self:
        if self.files and not self.command:
            raise ValueError("has files but no command. Add the command, or remove the files.")
        return self


class SumoPlant(Section):
    """The platoon as vehicles on a straight road in SUMO. Gaps are from bumper to bumper."""

    kind: Literal["sumo"]
    """The plant is simulated by SUMO."""
    length: PositivePerNode = 4.5
    """The length of each vehicle, in m."""
    max_acceleration: PositivePerNode = 2.6
    """How hard each vehicle can accelerate, in m/s²."""
    max_deceleration: PositivePerNode = 4.5
    """How hard each vehicle can brake, in m/s²."""
    max_speed: Annotated[Positive, Field(le=1000)] = 55.0
    """The top speed of every vehicle, in m/s."""
    vehicles: Annotated[Count, Field(ge=2, le=MAX_NODES)] | None = None
    """How many vehicles there are. This key and those below default to the platoon's."""
    kappa: PositivePerNode | None = None
    """How quickly each vehicle adapts its speed, in 1/s."""
    preferred_speed: PerNode | None = None
    """The speed of each vehicle with no action, in m/s."""
    rho: PositivePerNode | None = None
    """The action that shifts each vehicle's speed by 1 m/s."""
    gap: Positive | None = None
    """The gap between vehicles at the start, in m."""
