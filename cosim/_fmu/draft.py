"""A first study for someone else's FMU, for `neuralpi init`."""

import os
import textwrap
from collections.abc import Iterator, Sequence
from math import isfinite
from pathlib import Path

from cosim._fmu.clock import declared_start
from cosim._fmu.describe import start_value, with_causality
from cosim._fmu.guesses import Guesses, guess, round_down
from fmu_models.reading.description import Description, Variable, read_description
from fmu_models.reading.names import Element
from neuralpi.common.files import PathLike
from neuralpi.study.modelica_plant import ModelicaPlant
from neuralpi.study.writing import toml_value

_LISTED = 20
_GUESSED = """# Check the signals, the set point, the times and the weight, which are guesses.
# `neuralpi init --probe` runs the plant to find the signs, the times and the weight."""
_MEASURED = """# The signs, the times and the weight come from runs of the plant. Check the
# signals and the set point, which are guesses."""


def draft_study(file: PathLike, out: PathLike, modelica: ModelicaPlant | None = None) -> str:
    """Commented TOML that trains as it is. `out` is where it will be saved.

    `modelica` is the model that the FMU was built from, if the study is to name that.
    """
    description = read_description(Path(file))
    return study_text(description, guess(description), out, modelica)


def study_text(
    description: Description, guesses: Guesses, out: PathLike, modelica: ModelicaPlant | None
) -> str:
    origin = modelica.file if modelica else description.file
    description.warn_of_faults()
    outputs, inputs, duration = guesses.outputs, guesses.inputs, guesses.duration
    start, step = declared_start(description), guesses.step * min(map(abs, guesses.setpoint))
    taken = {element.variable.key for element in (*outputs, *inputs)}

    def others(causality: str) -> list[Variable]:
        found = with_causality(description, causality)
        return [one for one in found if one.key not in taken and one.is_numeric]

    disturbed = next((one.name for one in others("input")), inputs[0].name)
    lines = [
        f"# A first study for {_plain(origin.name)}. `neuralpi run` trains a controller for it.",
        _MEASURED if guesses.measured else _GUESSED,
        "format = 1",
        "",
        "[plant]",
        *_origin_lines(Path(out), origin, modelica),
        *([f"start_time = {start!r}  # as the FMU declares, in s"] if start else []),
        "# What the controller measures, and what it sets: one of each for every node. A pattern",
        '# such as "gen*.w" names several. To convert units or reverse a sign, write',
        '# {name = "w", scale = -1.0, offset = 0.0}. A greater action must raise its output.',
        *_signal_lines("outputs", outputs, others("output")),
        *_signal_lines("inputs", inputs, others("input"), guesses.signs),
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
        "[controller]",
        f"sample_time = {guesses.sample_time!r}",
        *_controller_lines(guesses),
        "",
        "# What the controller is trained and judged on, with the disturbances above.",
        "[[events]]",
        'kind = "setpoint"',
        f"time = {duration / 5:g}",
        f"factor = {{uniform = [{1 - guesses.step:.12g}, {1 + guesses.step:.12g}]}}",
        "",
        "# Training lowers the sum, over this many samples, of |error| + weight × action².",
        "[cost]",
        f"steps = {round(duration / 2 / guesses.sample_time)}",
        f"weight = {guesses.weight!r}",
        "",
        "[validation]",
        "# The length of a scenario in s, and how far an output may then be from the set point.",
        f"duration = {duration!r}",
        f"max_final_error = {round_down(step / 25)!r}",
    ]
    return "\n".join(lines) + "\n"


def _controller_lines(guesses: Guesses) -> Iterator[str]:
    yield f"setpoint = {_per_node(guesses.setpoint)}"
    mirrored = [
        sorted(sign * bound for bound in pair)
        for sign, pair in zip(guesses.signs, guesses.limits, strict=True)
    ]
    sides = dict(zip(("lower", "upper"), zip(*mirrored, strict=True), strict=True))
    if known := [f"{key} = {_per_node(x)}" for key, x in sides.items() if all(map(isfinite, x))]:
        yield f"limit = {{{', '.join(known)}}}  # as the FMU declares"
    else:
        yield "# What an actuator can give. Without it, the controller may ask for any action."
        yield "# limit = 10.0"
    if guesses.derivative:
        yield "derivative = true  # no PI loop held the plant"


def _per_node(values: Sequence[float]) -> str:
    return toml_value(values[0] if len(set(values)) == 1 else list(values))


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


def _signal_lines(
    key: str, chosen: list[Element], others: list[Variable], signs: Sequence[int] = ()
) -> Iterator[str]:
    reversed_ones = {one.name for one, sign in zip(chosen, signs, strict=False) if sign < 0}

    def entry(one: Element) -> str:
        """An input keeps its start value where there is no action."""
        more = ", scale = -1.0" * (one.name in reversed_ones)
        more += f", offset = {one.start!r}" if key == "inputs" and one.start else ""
        return f"{{name = {toml_value(one.name)}{more}}}" if more else toml_value(one.name)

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
