"""`model.safetensors`: a plant's fitted model, and the record of how well it fits."""

import hashlib
import json
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from neuralpi.common.errors import InputError
from neuralpi.common.files import write_whole
from neuralpi.runs.checkpoint import arrays_under
from neuralpi.runs.layout import MODEL
from neuralpi.runs.packing import DAMAGE, pack, unpack
from neuralpi.study.identity import digests, keys_of
from neuralpi.study.schema import Study
from neuralpi.systems.plants.fitted import FittedPlant, LocalModel, Terms
from neuralpi.systems.system import Port, Ports

_FORMAT = 1
_OF_THE_MODEL = (
    "plant.",
    "controller.sample_time",
    "controller.setpoint",
    "scenarios.",
    "events",
    "cases",
)
_RUN_OPTIONS = (
    "max_instances",
    "max_unpacked_mb",
    "debug_logging",
    "interface",
    "step",
    "tolerance",
)


@dataclass(frozen=True, eq=False)
class Fit:
    plant: FittedPlant | None
    """None where training took a Modelica model's own equations."""
    identity: str
    """The `model_identity` of its study."""
    record: dict[str, Any]
    """What `report.json` holds under `model`."""
    refits: int = 0
    finished: bool = False
    """Whether a controller was trained on it, and compared with the FMU."""


def model_identity(study: Study) -> str:
    """A hash of the plant and its scenarios. How the FMU is run does not count."""
    keys = digests({name: key for name, key in keys_of(study).items() if not key.is_default})
    kept = {name: keys[name] for name in keys if name.startswith(_OF_THE_MODEL)}
    kept = {name: kept[name] for name in kept if name.removeprefix("plant.") not in _RUN_OPTIONS}
    return hashlib.sha256(json.dumps(kept, sort_keys=True).encode()).hexdigest()


def write_fit(folder: Path, fit: Fit) -> None:
    header, arrays = _flattened(fit.plant) if fit.plant else ({}, {})
    header |= {"format": _FORMAT}
    header |= {name: getattr(fit, name) for name in ("identity", "record", "refits", "finished")}
    write_whole(folder / MODEL, pack(header, arrays))


def _flattened(plant: FittedPlant) -> tuple[dict[str, Any], dict[str, Any]]:
    arrays = {"of_case": plant.of_case, "loads": plant.loads}
    parts: list[tuple[Any, Any]] = [("terms", plant.terms), *enumerate(plant.models)]
    for prefix, part in parts:
        arrays |= {f"{prefix}.{field.name}": getattr(part, field.name) for field in fields(part)}
    header = {
        "sample_time": plant.sample_time,
        "units": [plant.outputs["y"].unit, plant.inputs["u"].unit],
        "moved": [[name, port.unit] for name, port in plant.moved.items()],
        "watched": [[name, port.unit] for name, port in plant.watched.items()],
        "places": plant.places,
        "gain_error": plant.gain_error,
        "tightening": dict(plant.tightening),
    }
    return header, arrays


def is_fit(file: Path) -> bool:
    try:
        return read_fit(file.parent) is not None
    except InputError:
        return False


def read_fit(folder: Path) -> Fit | None:
    """None for a run that has none."""
    if not (path := folder / MODEL).is_file():
        return None
    try:
        header, arrays = unpack(path, _FORMAT)
        if not all(np.isfinite(array).all() for array in arrays.values()):
            raise ValueError("not all its numbers are finite")
        rest = [header[name] for name in ("identity", "record", "refits", "finished")]
        return Fit(_plant(header, arrays) if "sample_time" in header else None, *rest)
    except DAMAGE as error:
        raise InputError(
            f"{path} is damaged, or is no fitted model of neuralpi ({error}). "
            "Restore it, or run the study into another folder."
        ) from None


def _plant(header: dict[str, Any], arrays: dict[str, Any]) -> FittedPlant:
    def scalars(named: list[list[str]]) -> Ports:
        return {name: Port(1, unit) for name, unit in named}

    count = arrays["of_case"].shape[1]
    models = [LocalModel(**arrays_under(f"{index}.", arrays)) for index in range(count)]
    y, u = (Port.at_nodes(models[0].feedback.shape[1], unit) for unit in header["units"])
    plant = FittedPlant(
        header["sample_time"],
        y,
        u,
        scalars(header["moved"]),
        arrays["loads"],
        header["places"],
        scalars(header["watched"]),
        models,
        Terms(**arrays_under("terms.", arrays)),
        arrays["of_case"],
        header["gain_error"],
    )
    plant.tightening = header["tightening"]
    return plant
