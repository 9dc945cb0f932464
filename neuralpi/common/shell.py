"""Commands for users to paste into this system's shell."""

import re
import shlex
import sys
from pathlib import Path


def quoted(word: str) -> str:
    """One argument. On Windows it is quoted as cmd and PowerShell both take it."""
    if sys.platform != "win32":
        return shlex.quote(word)
    if re.fullmatch(r"[\w+=:./\\-]+", word):
        return word
    # Backslashes count only before a quote, which the closing one is too.
    escaped = re.sub(r'(\\*)"', r'\1\1\\"', word)
    return '"' + re.sub(r"(\\+)\Z", r"\1\1", escaped) + '"'


def quoted_setting(key: str, value: str) -> str:
    """The argument of `--set`, for a value in TOML."""
    if sys.platform == "win32" and not re.search(r"['\\]", value):
        value = value.replace('"', "'")  # PowerShell 5 drops double quotes within an argument
    return quoted(f"{key}={value}")


def command(*words: object) -> str:
    """A call of neuralpi. A pair of key and value stands for the argument of `--set`."""
    return " ".join(["neuralpi", *map(_argument, words)])


def _argument(word: object) -> str:
    if isinstance(word, tuple):
        return quoted_setting(*word)
    is_like_an_option = isinstance(word, Path) and str(word).startswith("-")
    return quoted(f"./{word}" if is_like_an_option else str(word))
