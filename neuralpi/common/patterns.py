"""Patterns for the names of variables, in which * is any text and ? one character."""

import re
from collections.abc import Callable


def matcher(pattern: str) -> Callable[[str], object]:
    """Brackets are part of a name. Atomic groups keep many stars from taking for ever."""
    first, *rest = [re.escape(part).replace(r"\?", ".") for part in pattern.split("*")]
    middle = "".join(f"(?>.*?{part})" for part in rest[:-1])
    return re.compile(first + middle + (f".*{rest[-1]}" if rest else ""), re.DOTALL).fullmatch


def natural_key(name: str) -> list[tuple[str, int]]:
    """Sorts `y[2]` before `y[10]`."""
    return [(text, int(digits or -1)) for text, digits in re.findall(r"(\D*)(\d{0,18})", name)]
