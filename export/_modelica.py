"""A block as a sampled Modelica block, which needs no library."""

import html
import re
import textwrap
from collections.abc import Iterator

import numpy as np

from export._block import Block
from export._modelica_code import CURVE, Equations, number
from export._self_check import Cases, compare
from export.metadata import as_text, with_metadata
from neuralpi.common.errors import InputError

_WIDTH = 100
_READ_AT_ONCE = ("y_ref",)
"""A set point that changes at a sample counts in that sample."""
_CHECKED_ROWS = slice(None, None, 7)
_RESERVED = """
algorithm and annotation block break class connect connector constant constrainedby der discrete
each else elseif elsewhen encapsulated end enumeration equation expandable extends external false
final flow for function if import impure in initial inner input loop model not operator or outer
output package parameter partial protected public pure record redeclare replaceable return stream
then true type when while within time Real Integer Boolean String Modelica sample pre min max sum
"""
_ARROW = (
    "annotation(Icon(graphics = {{Polygon(points = {{{{-100, 100}}, {{100, 0}}, {{-100, -100}}}},\n"
    "    lineColor = {{0, 0, 127}}, fillColor = {fill}, fillPattern = FillPattern.Solid)}}))"
)
_CONNECTORS = (
    f"connector RealInput = input Real\n  {_ARROW.format(fill='{0, 0, 127}')};\n"
    f"connector RealOutput = output Real\n  {_ARROW.format(fill='{255, 255, 255}')};"
)


def block_name(stem: str) -> str:
    """Tools expect a file to be named as its class."""
    name = re.sub(r"\W", "_", stem, flags=re.ASCII)
    if name[0].isdigit() or name in _RESERVED.split():
        raise InputError(
            f"The block takes its file's name, and Modelica does not allow '{name}'. "
            "Choose another --out, such as Controller.mo."
        )
    return name


def modelica_bytes(block: Block, cases: Cases, name: str) -> bytes:
    equations = _equations(block)
    _check(block, equations, cases)
    what = f"Controller of the study {block.metadata['study']}"
    sample_time = number(block.law.sample_time)
    declarations = [
        _CONNECTORS,
        "",
        f'final parameter Real sample_time(unit = "s") = {sample_time} "As it was trained";',
        'parameter Real start_time(unit = "s") = 0 "Of the first sample";',
        *_ports(block),
    ]
    steps = list(equations.lines())
    protected = [
        'type Held = Real(start = 0, fixed = true) "Keeps its value between samples";',
        *[CURVE] * any("piecewiseLinear" in line for line in steps),
        *(f"discrete Held {variable}[{size}];" for variable, size in equations.variables.items()),
        *(_table(table, values) for table, values in equations.tables.items()),
    ]
    sampled = [
        "// pre() reads a measurement before the new action has any effect.",
        "when sample(start_time, sample_time) then",
        _indented(steps),
        "end when;",
    ]
    lines = [
        f"block {name} {_string(what)}",
        _indented(declarations),
        "protected",
        _indented(protected),
        "equation",
        _indented([*sampled, *_annotation(block)]),
        f"end {name};",
    ]
    return with_metadata("\n".join(lines), block.metadata).encode()


def _equations(block: Block) -> Equations:
    entries = {port: port if block.is_scalar(port) else port + "[{}]" for port in block.signals}
    inputs = {
        x: entries[x] if x in _READ_AT_ONCE else f"pre({entries[x]})" for x in block.arguments
    }
    targets = {port: entries[port.removesuffix("_next")] for port in block.results}
    return Equations(block.step, inputs, targets, block.law)


def _size(block: Block, port: str) -> str:
    return "" if block.is_scalar(port) else f"[{block.signals[port].size}]"


def _ports(block: Block) -> Iterator[str]:
    for port, signal in block.signals.items():
        each = "" if block.is_scalar(port) else "each "
        unit = block.metadata["units"].get(port, "")
        attributes = [f"{each}unit = {_string(unit)}"] * bool(unit)
        if port not in block.inputs:
            attributes += [f"{each}start = 0", f"{each}fixed = true"]
        declared = port + _size(block, port) + (f"({', '.join(attributes)})" if attributes else "")
        text = signal.meaning
        if port == "y_ref":
            text += f", which was {_literal(np.squeeze(signal.default))} in the study"
        if port in block.states:
            yield f"discrete Real {declared} {_string(text)};"
            continue
        x, y = _position(block, port)
        extent = f"{{{{{x - 20}, {y - 20}}}, {{{x + 20}, {y + 20}}}}}"
        yield f"Real{'In' if port in block.inputs else 'Out'}put {declared} {_string(text)}"
        yield f"  annotation(Placement(transformation(extent = {extent})));"


def _position(block: Block, port: str) -> tuple[int, int]:
    side = list(block.inputs if port in block.inputs else block.outputs)
    return -120 if port in block.inputs else 120, 100 - 200 * (side.index(port) + 1) // (
        len(side) + 1
    )


def _annotation(block: Block) -> Iterator[str]:
    yield "annotation("
    yield "  Icon(coordinateSystem(extent = {{-100, -100}, {100, 100}}), graphics = {"
    yield "    Rectangle(extent = {{-100, -100}, {100, 100}}, lineColor = {0, 0, 127},"
    yield "      fillColor = {255, 255, 255}, fillPattern = FillPattern.Solid),"
    yield "    Line(points = {{-45, -60}, {-20, -45}, {0, 0}, {20, 45}, {45, 60}}),"
    for port in block.inputs | block.outputs:
        x, y = _position(block, port)
        left, right = sorted((x * 4 // 5, x * 2 // 5))
        extent = f"{{{{{left}, {y - 9}}}, {{{right}, {y + 9}}}}}"
        yield f'    Text(extent = {extent}, textString = "{port}"),'
    yield '    Text(extent = {{-150, 110}, {150, 150}}, textString = "%name")}),'
    facts = {
        key: as_text(block.metadata)[key] for key in ("generator", "version", "weights_sha256")
    }
    terminals = block.terminals
    notes = [f"{key}: {text}" for key, text in facts.items()] + [
        f"{name}: {text}"
        + (f". Connect as {terminals[name].formula(name)}" if name in terminals else "")
        for port in block.inputs | block.outputs
        for name, text in zip(block.variables(port), block.descriptions(port), strict=True)
    ]
    yield '  Documentation(info = "<html><ul>'
    yield from (f"    <li>{_string(html.escape(note, quote=False))[1:-1]}</li>" for note in notes)
    yield '  </ul></html>"));'


def _table(name: str, values: np.ndarray) -> str:
    head = f"final parameter {_type(values)} {name}{list(values.shape)} ="
    rows = [_literal(values)] if values.ndim == 1 else [f"{_literal(row)}," for row in values]
    if values.ndim > 1:
        rows[0] = "{" + rows[0]
        rows[-1] = rows[-1].removesuffix(",") + "}"
    rows[-1] += ";"
    if len(rows) == 1 and len(head) + len(rows[0]) < _WIDTH - 3:
        return f"{head} {rows[0]}"
    wrapper = textwrap.TextWrapper(_WIDTH - 2, "  ", "    ", break_on_hyphens=False)
    return "\n".join([head, *map(wrapper.fill, rows)])


def _type(values: np.ndarray) -> str:
    return "Integer" if values.dtype.kind == "i" else "Real"


def _literal(values: np.ndarray) -> str:
    if values.ndim:
        return "{" + ", ".join(map(_literal, values)) + "}"
    return str(values) if values.dtype.kind == "i" else number(float(values))


def _string(text: str) -> str:
    plain = "".join(character if character.isprintable() else " " for character in text)
    return '"' + plain.replace("\\", "\\\\").replace('"', '\\"') + '"'


def _indented(lines: list[str]) -> str:
    return textwrap.indent("\n".join(lines), "  ")


def _check(block: Block, equations: Equations, cases: Cases) -> None:
    """Our compiler takes no `when`, so it solves the same equations with each pre() as an input."""
    from fmu_models.evaluating import evaluate_model

    given = {port: port if port in _READ_AT_ONCE else f"{port}_pre" for port in block.arguments}
    results = [port.removesuffix("_next") for port in block.results]
    lines = [
        CURVE,
        "model Check",
        *(f"input Real {name}{_size(block, port)};" for port, name in given.items()),
        *(f"output Real {port}{_size(block, port)};" for port in results),
        *(f"Real {variable}[{size}];" for variable, size in equations.variables.items()),
        *(f"parameter {_type(x)} {name}{list(x.shape)};" for name, x in equations.tables.items()),
        "equation",
        *(re.sub(r"\bpre\((\w+)", r"(\1_pre", line) for line in equations.lines()),
        "end Check;",
    ]
    inputs = {given[port]: x[_CHECKED_ROWS] for port, x in cases.inputs.items()}
    tables = {k: np.clip(x, -1e300, 1e300).astype(x.dtype) for k, x in equations.tables.items()}
    ends = np.cumsum([port.size for port in block.results.values()])[:-1]
    found = np.split(evaluate_model("\n".join(lines), "Check", tables, inputs), ends, axis=1)
    expected = {name: x[_CHECKED_ROWS] for name, x in cases.outputs.items()}
    compare("its Modelica", dict(zip(block.results, found, strict=True)), expected)
