"""Assertions that each operation stays within its domain.

The result is otherwise not a number, or infinite, and a `min`, a comparison or a factor of zero can
hide that. Only the branch that is taken counts.
"""

from collections.abc import Iterator, Sequence

from fmu_models._modelica import arrays
from fmu_models._modelica.faults import Invalid, listing
from fmu_models._modelica.graph import Value, make, scalars_in

_DIVIDING = ("/", "./", "div", "mod", "rem")
_POWERS = ("^", ".^")
_LIMITED = frozenset({*_DIVIDING, *_POWERS, "sqrt", "log", "log10", "asin", "acos"})


def domain_checks(
    name: str, operands: Sequence[Value], guard: Value
) -> Iterator[tuple[Value, str]]:
    """For an operator or a built-in function whose operands have passed their checks of type."""
    name = name.removeprefix("Modelica.Math.")
    if name not in _LIMITED:
        return
    pairs = arrays.mapped(lambda *each: [_condition(name, each[0], each[-1])], *operands)
    for [(test, what)] in arrays.elements(pairs):
        holds = test is True or make("or", make("not", guard), test)
        if holds is False:
            raise Invalid(f"{what} is not a finite number. Check its operands.")
        if holds is not True:
            names = listing(sorted(scalar.name for scalar in scalars_in(test)), 3)
            yield (
                holds,
                f"{what} is not a finite number" + f" (it depends on {names})" * bool(names),
            )


def _condition(name: str, first: Value, last: Value) -> tuple[Value, str]:
    if name in _DIVIDING:
        return make("!=", last, 0), "a division by zero"
    if name in _POWERS:
        is_whole = make("==", make("floor", last), last)
        is_real = make("or", is_whole, make(">=", first, 0))
        is_finite = make("or", make(">=", last, 0), make("!=", first, 0))
        return make("and", is_real, is_finite), "a power of a negative value or of zero"
    if name == "sqrt":
        return make(">=", first, 0), "sqrt() of a negative value"
    if name in ("log", "log10"):
        return make(">", first, 0), f"{name}() of a value that is not positive"
    return make("<=", make("abs", first), 1), f"{name}() of a value outside -1 to 1"
