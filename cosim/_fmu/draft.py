"""A first study for someone else's FMU, for `neuralpi init`."""

import os
import textwrap
from collections.abc import Iterator
from pathlib import Path

from cosim._fmu.clock import declared_start, declared_step
from cosim._fmu.describe import start_value, with_causality
from fmu_models.reading.description import Description, Variable, read_description
from fmu_models.reading.names import DRIVE, READ, Element, Names
from neuralpi.common.errors import InputError
from neuralpi.common.files import PathLike
from neuralpi.study.modelica_plant import ModelicaPlant
from neuralpi.study.writing import toml_value

_LISTED = 20
_SAMPLE_TIME, _DURATION = 0.01, 10.0


def draft_study(file: PathLike, out: PathLike, modelica: ModelicaPlant | None = None) -> str:
    """Commented TOML that runs as it is. `out` is where it will be saved.

    `modelica` is the model that the FMU was built from, if the study is to name that.
    """
    description = read_description(Path(file))
    origin = modelica.file if modelica else description.file
    description.warn_of_faults()
    names = Names(description)
    outputs, inputs = _guess_signals(description, names)
    sample_time = _sample_time(description)
    start = declared_start(description)
    declared = float(f"{(description.experiment('stopTime') or 0) - start:.12g}")
    duration = max(declared, _DURATION, 100 * sample_time)
    duration = min(duration, 1e6 * sample_time)
    taken = {element.variable.key for element in (*outputs, *inputs)}

    def others(causality: str) -> list[Variable]:
        found = with_causality(description, causality)
        return [one for one in found if one.key not in taken and one.is_numeric]

    disturbed = next((one.name for one in others("input")), inputs[0].name)
    lines = [
        f"# A first study for {_plain(origin.name)}. Check the signals, the set point",
        "# and the gains, which are guesses. Then run `neuralpi validate` on this file.",
        "format = 1",
        "",
        "[plant]",
        *_origin_lines(Path(out), origin, modelica),
        *([f"start_time = {start!r}  # as the FMU declares, in s"] if start else []),
        "# What the controller measures, and what it sets: one of each for every node. A pattern",
        '# such as "gen*.w" names several. To convert units or reverse a sign, write',
        '# {name = "w", scale = -1.0, offset = 0.0}. A greater action must raise its output.',
        *_signal_lines("outputs", outputs, others("output")),
        *_signal_lines("inputs", inputs, others("input")),
        "",
        "# Parameters and start values: a value, or a draw such as {uniform = [0.9, 1.1]}.",
        "[plant.parameters]",
        *_parameter_lines(others("structuralParameter") + others("parameter")),
        "",
        "# A disturbance adds to an input. The other kinds are ramp, random and series.",
        "# [[plant.disturbances]]",
        '# kind = "step"',
        f"# variable = {_plain(toml_value(disturbed))}",
        f"# time = {duration / 10:g}",
        "# size = {uniform = [-1.0, 1.0]}",
        "",
        "# u = kp e + ki s, where e is the set point minus the output, and s is its integral.",
        "[controller]",
        'kind = "linear"',
        f"sample_time = {sample_time!r}",
        f"setpoint = {_setpoint(outputs[0], names)!r}",
        "kp = 1.0",
        "ki = 1.0",
        "",
        "[validation]",
        "# The length of a scenario in s, and how far an output may then be from the set point.",
        f"duration = {duration!r}",
        "max_final_error = 0.01",
    ]
    return "\n".join(lines) + "\n"


def _guess_signals(description: Description, names: Names) -> tuple[list[Element], list[Element]]:
    """Our own names where the FMU has them; else the first outputs and inputs, real ones first."""
    outputs, inputs = names.numbered("y", READ), names.numbered("u", DRIVE)
    if outputs and len(outputs) == len(inputs):
        return outputs, inputs
    found = []
    for causality, role in (("output", READ), ("input", DRIVE)):
        declared = with_causality(description, causality)
        if not declared:  # a master may also read a local variable, and set a tunable parameter
            declared = [one for one in description.variables if role.allows(one) and one.is_real]
            declared = [one for one in declared if role is DRIVE or one.causality == "local"]
        usable = [one for one in declared if role.allows(one) and one.size]
        if not usable:
            raise InputError(
                f"{description.file} has no numeric {causality}, so no loop can be closed around "
                f"it. Export it with the signals as top-level {causality}s."
            )
        first = [one for one in usable if one.is_real] or usable
        found.append([element for one in first for element in names.find(one.name, role, "plant")])
    # Unequal counts mean that some are disturbances or extras, and nothing tells which.
    nodes = len(found[0]) if len(found[0]) == len(found[1]) else 1
    return found[0][:nodes], found[1][:nodes]


def _sample_time(description: Description) -> float:
    """Near the usual one, and a multiple of a step that the FMU insists on."""
    step, interface = declared_step(description), description.model.coSimulation
    if not step or not interface or interface.canHandleVariableCommunicationStepSize:
        return _SAMPLE_TIME
    return float(f"{step * min(max(round(_SAMPLE_TIME / step), 1), 1000):.12g}")


def _setpoint(output: Element, names: Names) -> float:
    """Where the output starts, if the FMU tells. Our own plants do so in `y_start`."""
    element = next(iter(names.numbered("y_start", READ)), output)
    start = element.variable.start_values()[element.position]
    return start if 0 < abs(start) < 1e30 else 1.0


def _origin_lines(out: Path, file: Path, modelica: ModelicaPlant | None) -> Iterator[str]:
    yield f"kind = {toml_value(modelica.kind if modelica else 'fmu')}"
    yield f"file = {toml_value(_path_from(out, file))}"
    if modelica:
        yield f"model = {toml_value(modelica.model)}"
    if modelica and modelica.libraries:
        yield f"libraries = {toml_value([_path_from(out, Path(x)) for x in modelica.libraries])}"


def _path_from(out: Path, file: Path) -> str:
    try:
        return Path(os.path.relpath(file.resolve(), out.absolute().parent.resolve())).as_posix()
    except ValueError:  # on another drive
        return file.resolve().as_posix()


def _signal_lines(key: str, chosen: list[Element], others: list[Variable]) -> Iterator[str]:
    def entry(one: Element) -> str:
        """An input keeps its start value where there is no action."""
        if key == "inputs" and one.start:
            return f"{{name = {toml_value(one.name)}, offset = {one.start!r}}}"
        return toml_value(one.name)

    if len(chosen) == 1:
        yield f"{key} = [{entry(chosen[0])}]{_remark(chosen[0].variable)}"
    else:
        yield f"{key} = ["
        yield from (f"    {entry(one)},{_remark(one.variable)}" for one in chosen)
        yield "]"
    if others:
        shown = ", ".join(_plain(one.name) for one in others[:_LISTED])
        more = f" and {len(others) - _LISTED:,} more" if len(others) > _LISTED else ""
        text = f"Its other {key}: {shown}{more}."
        yield from textwrap.wrap(text, 100, initial_indent="# ", subsequent_indent="# ")


def _parameter_lines(parameters: list[Variable]) -> Iterator[str]:
    given = [(one, start_value(one)) for one in parameters if one.start and len(one.start) < 60]
    for variable, value in given[:_LISTED]:
        yield f"# {_plain(toml_value(variable.name))} = {toml_value(value)}{_remark(variable)}"
    if len(parameters) > len(given[:_LISTED]):
        yield f"# `neuralpi inspect` lists all {len(parameters):,}."


def _remark(variable: Variable) -> str:
    unit = f"in {variable.unit}" if variable.unit else ""
    meaning = textwrap.shorten(variable.description, 60, placeholder=" ...")
    text = ", ".join(part for part in (meaning, unit) if part)
    return f"  # {_plain(text)}" if text else ""


def _plain(text: str) -> str:
    """The FMU's text must not end the comment that it stands in."""
    return "".join(character if character.isprintable() else " " for character in text)
