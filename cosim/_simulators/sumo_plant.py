"""The platoon as vehicles on a road in SUMO.

Each vehicle asks for the speed that the platoon's equation gives. SUMO holds it to its limits,
moves it and finds collisions.
"""

import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from cosim._loop.stand_ins import NativeModel
from cosim._plant import PlantInfo
from cosim._simulators.refusals import refuse_detail, table_name
from cosim._simulators.sumo_road import vehicle_name, write_roads, write_vehicles
from cosim._variables import Variables, among
from neuralpi.common.arrays import Array
from neuralpi.common.errors import InputError, NeuralPIError, import_extra
from neuralpi.scenarios.draws import warm_up_samples
from neuralpi.scenarios.model_targets import ModelTargets
from neuralpi.scenarios.planning import plan_of
from neuralpi.study.native_plants import PlatoonPlant
from neuralpi.study.schema import Study, per_node
from neuralpi.study.simulators import SumoPlant
from neuralpi.systems.plants import gaps_of, lines_of
from neuralpi.systems.plants.platoon import Platoon
from neuralpi.systems.signals import Signals

# Keep the limits on acceleration and braking, but not SUMO's safe speed: with it, SUMO's driver
# would avert the collisions that the controller causes.
_SPEED_MODE = 0b00110
_OPTIONS = (
    *("--step-method.ballistic", "true"),
    *("--collision.action", "warn"),
    *("--time-to-teleport", "-1"),
    *("--xml-validation", "never"),
    *("--no-step-log", "true"),
    *("--no-warnings", "true"),
)
_VARIABLES = {
    "acceleration": ("getAcceleration", "m/s²"),
    "position": ("getLanePosition", "m"),
    "distance": ("getDistance", "m"),
    "fuel": ("getFuelConsumption", "mg/s"),
    "co2": ("getCO2Emission", "mg/s"),
}


@dataclass(eq=False)
class SumoSource:
    study: Study
    platoon: PlatoonPlant
    types: dict[str, Array]
    """SUMO's attributes of each vehicle."""
    info: PlantInfo
    files: dict[str, Path] = field(default_factory=dict)

    def open(self, folder: Path) -> "SumoPlatoon":
        return SumoPlatoon(self)


def sumo_source(study: Study, config: SumoPlant) -> SumoSource:
    import_extra("libsumo", "sumo")
    refuse_detail(study, "SUMO")
    platoon, table = _platoon(study, config), table_name(study)
    milliseconds = 1000 * study.controller.sample_time
    if abs(milliseconds - round(milliseconds)) > 1e-9 * milliseconds:
        raise InputError(
            f"controller.sample_time: SUMO steps in whole milliseconds, and this is "
            f"{milliseconds:g} ms. Give a multiple of 0.001."
        )
    plan = plan_of(
        study, ModelTargets(Platoon(platoon, study.controller.sample_time)), stressed=True
    )
    starts: Any = study.scenarios.initial_output or platoon.preferred_speed
    if not study.scenarios.initial_output and plan.changes_port("y_start"):
        starts = plan.of_validation(range(1, 10 * plan.cases + 1))["y_start"]
    if np.min(starts) < 0 or np.max(starts) > config.max_speed:
        raise InputError(
            f"{table}.max_speed: vehicles would start at {np.min(starts):g} to {np.max(starts):g} "
            f"m/s, and SUMO's drive at 0 to {config.max_speed:g}. Keep the start within that range."
        )
    nodes = platoon.nodes
    names = {
        "length": "length",
        "accel": "max_acceleration",
        "decel": "max_deceleration",
        "emergencyDecel": "max_deceleration",
        "maxSpeed": "max_speed",
    }
    types = {name: per_node(getattr(config, k), nodes, f"{table}.{k}") for name, k in names.items()}
    info = PlantInfo(
        nodes,
        edges=nodes - 1,
        signals=Signals(
            tuple(f"vehicle {i + 1}" for i in range(nodes)), "speed", "m/s", "m/s", "m"
        ),
        model="Vehicles on a straight road in SUMO",
        max_lanes=max(1, 400 // nodes),
        varies=plan.of_plant().is_drawn,
        plan=plan,
        variables=Variables.of(study, among(_offered(nodes), "SUMO")),
        notes=(
            f"In SUMO, vehicles are {_span(types['length'])} m long, accelerate by at most "
            f"{_span(types['accel'])} m/s² and brake by at most {_span(types['decel'])} m/s². "
            "Gaps are from bumper to bumper, and nothing but the controller averts a collision.",
        ),
    )
    return SumoSource(study, platoon, types, info)


def _offered(nodes: int) -> dict[str, str]:
    names = (
        (f"{stem}[{n}]", unit)
        for stem, (_, unit) in _VARIABLES.items()
        for n in range(1, nodes + 1)
    )
    return dict(names)


def _span(values: Array) -> str:
    return f"{values.min():g}" + (f" to {values.max():g}" if np.ptp(values) else "")


def _platoon(study: Study, config: SumoPlant) -> PlatoonPlant:
    """The study's platoon, with what the SUMO table says in its place."""
    table, plant = table_name(study), study.plant
    if lines_of(study):
        raise InputError(f'{table}.kind: SUMO simulates platoons. For a grid, give "andes".')
    merged = dict(plant) if gaps_of(study) else {}
    if merged and config.vehicles not in (None, merged["vehicles"]):
        raise InputError(f"{table}.vehicles: differs from plant.vehicles. Remove it.")
    merged |= {k: v for k, v in config if k in PlatoonPlant.model_fields and v is not None}
    for key in ("vehicles", "preferred_speed"):
        if key not in merged:
            raise InputError(f"{table}.{key}: is missing, and there is no platoon. Give it.")
    for key in ("kappa", "preferred_speed", "rho"):
        per_node(merged.get(key, 1.0), merged["vehicles"], f"{table}.{key}")
    return PlatoonPlant.model_validate(merged | {"kind": "platoon"})


class SumoPlatoon:
    """Each lane is a road of its own in the one simulation that libsumo allows a process."""

    def __init__(self, source: SumoSource) -> None:
        self._sumo = import_extra("libsumo", "sumo")
        self._source, self._sample_time = source, source.study.controller.sample_time
        assert source.info.plan
        self._drivers = NativeModel(Platoon(source.platoon, self._sample_time), source.info.plan)
        self._running = False
        self.y, self.eta = np.zeros((0, source.info.nodes)), np.zeros((0, source.info.edges))
        self.failures: dict[int, str] = {}

    def start(self, numbers: Sequence[int]) -> None:
        self.close()
        lanes, nodes = len(numbers), self._source.info.nodes
        self._drivers.start(numbers)
        self.y, self.eta = self._drivers.y.copy(), self._drivers.eta.copy()
        self.failures, self.occurrences = self._drivers.failures, self._drivers.occurrences
        self._names = [vehicle_name(lane, node) for lane, node in np.ndindex(lanes, nodes)]
        self._collided: list[set[frozenset[str]]] = [set() for _ in numbers]
        self._limited, self._hardest = np.zeros(lanes), np.zeros((2, lanes))
        self._launch()
        for name in self._names:
            self._sumo.vehicle.setSpeedMode(name, _SPEED_MODE)
        self._read()

    def step(self, sample: int, u: Array) -> None:
        self._drivers.state |= {"y": self.y, "eta": self.eta}
        self._drivers.step(sample, u)
        wanted = self._drivers.y
        # A negative speed would hand the vehicle back to SUMO's own driver.
        asked = np.nan_to_num(wanted).clip(0.0, self._source.types["maxSpeed"])
        for name, speed in zip(self._names, asked.ravel().tolist(), strict=True):
            self._sumo.vehicle.setSpeed(name, speed)
        before = self.y.copy()
        self._sumo.simulationStep()
        self._read()
        for collision in self._sumo.simulation.getCollisions():
            lane = int(collision.collider.partition(".")[0])
            self._collided[lane].add(frozenset((collision.collider, collision.victim)))
        acceleration = (self.y - before) / self._sample_time
        self._hardest = np.maximum(self._hardest, [acceleration.max(1), -acceleration.min(1)])
        self._limited += self._sample_time * (np.abs(self.y - wanted) > 1e-9).any(axis=1)

    def variables(self) -> Array:
        wanted = [name[:-1].split("[") for name in self._source.info.variables.names]
        each = [
            (getattr(self._sumo.vehicle, _VARIABLES[stem][0]), int(n) - 1) for stem, n in wanted
        ]
        lanes = range(len(self.y))
        return np.array([[get(vehicle_name(lane, node)) for get, node in each] for lane in lanes])

    def counts(self) -> dict[str, Array]:
        """Pairs of vehicles that have collided."""
        return {"collisions": np.array([float(len(pairs)) for pairs in self._collided])}

    def figures(self) -> dict[str, Array]:
        return {
            "max_acceleration": self._hardest[0],
            "max_deceleration": self._hardest[1],
            "time_at_vehicle_limits": self._limited,
        }

    def close(self) -> None:
        if self._running:
            self._running = False
            self._sumo.close()

    def _launch(self) -> None:
        """Start SUMO, and take the step in which it puts the vehicles on the road."""
        source, top_speed = self._source, self._source.types["maxSpeed"][0]
        positions = np.cumsum((source.types["length"] + source.platoon.gap)[::-1])[::-1]
        time = source.study.validation.duration
        time += (warm_up_samples(source.study) + 2) * self._sample_time
        with tempfile.TemporaryDirectory() as folder:
            roads, vehicles = Path(folder, "roads.net.xml"), Path(folder, "vehicles.rou.xml")
            write_roads(roads, len(self.y), positions[0] + top_speed * time + 100, top_speed)
            write_vehicles(vehicles, source.types, positions, self.y)
            files = ["--net-file", str(roads), "--route-files", str(vehicles)]
            try:
                self._sumo.start(
                    ["sumo", *files, "--step-length", f"{self._sample_time:.3f}", *_OPTIONS]
                )
                self._running = True
                self._sumo.simulationStep()
            except (self._sumo.TraCIException, self._sumo.FatalTraCIError) as error:
                raise NeuralPIError(f"SUMO does not start: {error}") from None

    def _read(self) -> None:
        vehicle = self._sumo.vehicle
        self.y.flat[:] = list(map(vehicle.getSpeed, self._names))
        fronts = np.reshape(list(map(vehicle.getLanePosition, self._names)), self.y.shape)
        self.eta[:] = fronts[:, :-1] - self._source.types["length"][:-1] - fronts[:, 1:]
