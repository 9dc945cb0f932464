"""A study's own Modelica model, as the FMU that stands for it."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from fmu_models._build import MAX_SOURCE_BYTES, Request, cached_fmu
from fmu_models.reading.description import read_description
from neuralpi.common.errors import InputError
from neuralpi.common.files import PathLike
from neuralpi.common.progress import Progress, silent
from neuralpi.common.text import read_text
from neuralpi.study.fmu_plant import FmuPlant
from neuralpi.study.fmu_values import Draw, flattened
from neuralpi.study.modelica_plant import ModelicaPlant

_WHOLE_NAME = re.compile(r"\w+(\.\w+)*")


def as_fmu(config: FmuPlant, progress: Progress = silent) -> FmuPlant:
    """The same plant with `kind = "fmu"`. A Modelica model is compiled, or found in the cache."""
    if not isinstance(config, ModelicaPlant):
        return config
    request, file = compiled(config, progress)
    left = {k: flattened(v) for k, v in config.parameters.items() if k not in request.parameters}
    keys = {key: getattr(config, key) for key in FmuPlant.model_fields}
    keys |= {"kind": "fmu", "file": file, "parameters": left}
    return FmuPlant.model_construct(**keys)


def compiled(config: ModelicaPlant, progress: Progress = silent) -> tuple[Request, Path]:
    """What the compiler was asked, and its FMU.

    Values are set in the FMU, which needs no new build, unless one of them cannot be.
    """
    request = Request(config.file, config.model, {}, config.compiler, config.libraries)
    request = replace(request, package=config.package)
    values = {
        name: value
        for name, value in config.parameters.items()
        if _WHOLE_NAME.fullmatch(name) and not isinstance(value, Draw)
    }
    while True:
        try:
            file = cached_fmu(request, progress)
            break
        except InputError as error:  # a parameter may have no value but the study's
            named = {k: values[k] for k in re.findall(r"\w+(?:\.\w+)*", str(error)) if k in values}
            if named.keys() <= request.parameters.keys():
                raise
            request = replace(request, parameters={**request.parameters, **named})
    needed = {**request.parameters, **_for_the_compiler(file, values, config.max_unpacked_mb)}
    if needed != request.parameters:
        request = replace(request, parameters=needed)
        file = cached_fmu(request, progress)
    return request, file


def _for_the_compiler(file: Path, values: Mapping[str, Any], max_mb: float) -> dict[str, Any]:
    """Those that the FMU cannot set, and with them the arrays, whose sizes they may change."""
    variables = read_description(file, max_mb).variables if values else []
    by_name = {re.sub(r"\[[\d,]+\]$", "", variable.name): variable for variable in variables}
    closed = {k: v for k, v in values.items() if k not in by_name or not by_name[k].is_settable}
    arrays = {
        name: value
        for name, value in values.items()
        if isinstance(value, list) and name in by_name and by_name[name].causality == "parameter"
    }
    return closed and closed | arrays


def plant_in(source: Path, model: str | None, libraries: Sequence[PathLike]) -> ModelicaPlant:
    """The table of a study for this file."""
    text = read_text(source, MAX_SOURCE_BYTES)
    return ModelicaPlant(
        kind="modelica",
        file=source,
        model=model or _main_model(source, text),
        libraries=[str(library) for library in libraries],
    )


def _main_model(source: Path, text: str) -> str:
    """The model that a file is about: its namesake, or the one that no other uses."""
    from fmu_models._modelica.lookup import main_models
    from fmu_models._modelica.parsing import parse

    names = main_models(parse(text, str(source)))
    namesakes = [name for name in names if name.rpartition(".")[2] == source.stem]
    if len(namesakes or names) != 1:
        found = f"holds the models {', '.join(names[:10])}" if names else "holds no complete model"
        raise InputError(f"{source}: {found}. Name one with --model.")
    return (namesakes or names)[0]
