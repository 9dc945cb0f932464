"""Commands that a message suggests, quoted so that they can be pasted."""

import os
import shlex
import subprocess
from pathlib import Path


def command(*words: object) -> str:
    join = subprocess.list2cmdline if os.name == "nt" else shlex.join
    return f"neuralpi {join([_argument(word) for word in words])}"


def _argument(word: object) -> str:
    """A path that starts with a hyphen would be taken for an option."""
    return f"./{word}" if isinstance(word, Path) and str(word).startswith("-") else str(word)
