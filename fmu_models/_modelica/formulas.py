"""The graph of operations as formulas that training can differentiate.

A branch that is not taken is still computed there, and its derivative is multiplied by zero. So
each function is kept inside its domain: the FMU, which does fail outside it, has the last word.
"""

import math
from collections.abc import Mapping, Sequence

from fmu_models._modelica.graph import QUIET, Node, Value, walk
from neuralpi.tracing.formulas import Formula, Operand

_TINY = 1e-18
_NEARLY_ONE = 1 - 1e-7
_LONGEST_PRODUCT = 16
_RENAMED = {"min": "minimum", "max": "maximum", "and": "*", "or": "maximum"}


class FormulaWriter:
    """`inputs` gives each leaf of the graph its input's name and its entry there."""

    def __init__(self, inputs: Mapping[Node, tuple[str, int]]) -> None:
        self._numbers: dict[tuple, int] = {}
        self.formulas: list[Formula] = []
        self._written: dict[Node, Operand] = {
            leaf: self._add("input", *place) for leaf, place in inputs.items()
        }

    def write(self, values: Sequence[Value]) -> list[Operand]:
        nodes = list(walk(values))
        has_branches = any(node.operation == "if" for node in nodes)
        for node in nodes:
            if node not in self._written:
                operands = [self._operand(x) for x in node.operands]
                operation = node.operation.removeprefix(QUIET)
                self._written[node] = self._formula(operation, operands, has_branches)
        return [self._operand(value) for value in values]

    def _operand(self, value: Value) -> Operand:
        if isinstance(value, Node):
            return self._written[value]
        return float(value) if math.isfinite(value) else 0.0  # in a branch that is never taken

    def _add(self, *formula: object) -> int:
        key = (*formula, *map(type, formula))  # the formula 1 is not the number 1.0
        if key not in self._numbers:
            self._numbers[key] = len(self.formulas)
            self.formulas.append(list(formula))
        return self._numbers[key]

    def _formula(self, operation: str, operands: list[Operand], has_branches: bool) -> Operand:
        add, first, last = self._add, operands[0], operands[-1]
        match operation:
            case "neg":
                return add("*", first, -1.0)
            case "not":
                return add("-", 1.0, first)
            case "if":
                return add("where_positive", *operands)
            case ">" | "<" | ">=" | "<=":
                excess = (
                    add("-", first, last) if operation in (">", "<=") else add("-", last, first)
                )
                is_strict = operation in (">", "<")
                return add("where_positive", excess, float(is_strict), float(not is_strict))
            case "==" | "!=":
                distance = add("abs", add("-", first, last))
                differs = operation == "!="
                return add("where_positive", distance, float(differs), float(not differs))
            case "sinh" | "cosh":
                pair = add("exp", first), add("exp", add("*", first, -1.0))
                return add("*", add("-" if operation == "sinh" else "+", *pair), 0.5)
            case "sqrt" | "log":
                return add(operation, add("maximum", first, _TINY))
            case "log10":
                return add("/", add("log", add("maximum", first, _TINY)), math.log(10))
            case "asin" | "acos":
                return add(
                    operation, add("minimum", add("maximum", first, -_NEARLY_ONE), _NEARLY_ONE)
                )
            case "/" if has_branches and isinstance(last, int):
                return add("/", first, add("where_positive", add("abs", last), last, 1.0))
            case "^":
                return self._power(first, last, has_branches)
        return add(_RENAMED.get(operation, operation), *operands)

    def _power(self, base: Operand, exponent: Operand, has_branches: bool) -> Operand:
        is_whole = isinstance(exponent, float) and exponent.is_integer()
        if is_whole and abs(exponent) <= _LONGEST_PRODUCT:
            product: Operand = 1.0
            for _ in range(int(abs(exponent))):
                product = self._add("*", product, base)
            return self._formula("/", [1.0, product], has_branches) if exponent < 0 else product
        return self._add("power", base if is_whole else self._add("maximum", base, _TINY), exponent)
