"""Whether a law's functions are increasing, read from their weights."""

from neuralpi.analysis.guarantee import Guarantee, checked
from neuralpi.systems.functions import Curve, DenseNetwork, Function
from neuralpi.systems.law import ControlLaw

_FIXED_SLOPES = {
    "linear": "Its slope is 1.",
    "tanh": "tanh has slopes between 0 and 1: it increases, though ever less steeply.",
    "cbrt": "The cube root increases, but a sampled loop chatters at its infinite slope at zero.",
}


def functions_of(law: ControlLaw) -> dict[str, Function]:
    feedback = {"ψ": law.edge_feedback.psi} if law.edge_feedback else {}
    integral = {"r": law.r} if law.integrates else {}
    derivative = {"q": law.derivative.q} if law.derivative else {}
    return {"p": law.p} | integral | derivative | feedback


def is_increasing(law: ControlLaw) -> bool:
    return all(found.status == "holds" for found in slope_guarantees(law).values())


def slope_guarantees(law: ControlLaw) -> dict[str, Guarantee]:
    return {symbol: _slopes(symbol, function) for symbol, function in functions_of(law).items()}


def _slopes(symbol: str, function: Function) -> Guarantee:
    name, owner = f"{symbol} is increasing", "edge" if symbol == "ψ" else "node"
    if isinstance(function, DenseNetwork):
        return checked(name, False, "It is a dense network, which carries no guarantee.")
    if not isinstance(function, Curve):
        return checked(name, True, _FIXED_SLOPES[function.name])
    least, greatest = function.slopes.min(axis=1), function.slopes.max(axis=1)
    return checked(
        name,
        bool(least.min() > 0),
        f"Its slopes lie between {least.min():.4g} ({owner} {least.argmin() + 1}) "
        f"and {greatest.max():.4g} ({owner} {greatest.argmax() + 1}).",
        least=least.tolist(),
        greatest=greatest.tolist(),
    )
