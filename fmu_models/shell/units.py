"""Units in terms of SI base units, so that importers can check and convert them."""

import math
import re

_BASES = ("kg", "m", "s", "A", "K", "mol", "cd", "rad")
_NAMED: dict[str, dict[str, int]] = {
    **{base: {base: 1} for base in _BASES},
    "1": {},
    "pu": {},
    "Hz": {"s": -1},
    "N": {"kg": 1, "m": 1, "s": -2},
    "Pa": {"kg": 1, "m": -1, "s": -2},
    "J": {"kg": 1, "m": 2, "s": -2},
    "W": {"kg": 1, "m": 2, "s": -3},
    "C": {"s": 1, "A": 1},
    "V": {"kg": 1, "m": 2, "s": -3, "A": -1},
    "Ohm": {"kg": 1, "m": 2, "s": -3, "A": -2},
    "F": {"kg": -1, "m": -2, "s": 4, "A": 2},
    "H": {"kg": 1, "m": 2, "s": -2, "A": -2},
}
_SCALED = {"kW": ("W", 1e3), "MW": ("W", 1e6), "km": ("m", 1e3), "deg": ("rad", math.pi / 180)}


def base_unit(unit: str) -> dict[str, float] | None:
    """The attributes of FMI's `BaseUnit` for a unit such as `N.m/s2`, or None if it is unknown."""
    above, _, below = unit.replace("p.u.", "pu").partition("/")
    terms = [(term, 1) for term in above.split(".")]
    terms += [(term, -1) for term in below.strip("()").split(".") if below]
    exponents = dict.fromkeys(_BASES, 0)
    factor = 1.0
    for term, sign in terms:
        match = re.fullmatch(r"([A-Za-z]+|1)(-?\d)?", term)
        name, scale = _SCALED.get(match[1], (match[1], 1.0)) if match else ("", 1.0)
        if not match or name not in _NAMED:
            return None
        power = sign * int(match[2] or 1)
        factor *= scale**power
        for base, exponent in _NAMED[name].items():
            exponents[base] += power * exponent
    found: dict[str, float] = {base: power for base, power in exponents.items() if power}
    return found if factor == 1 else {**found, "factor": factor}
