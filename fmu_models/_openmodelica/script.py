"""Running a script in `omc`, and passing on its errors."""

import functools
import logging
import math
import os
import re
import shutil
import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from neuralpi.common.errors import InputError, NeuralPIError

HOW_TO_INSTALL = (
    "install OpenModelica (from openmodelica.org, or `conda install -c conda-forge omcompiler`) "
    "and put its `omc` on the PATH"
)
OVERRIDES = "parameters"
"""Stands for a file's name where an error is in the values that the caller gave."""

_IDENTIFIER = r"(?:[A-Za-z_]\w*|'[^'\\\n]+')"
_NAME = re.compile(rf"{_IDENTIFIER}(?:\.{_IDENTIFIER})*", re.ASCII)
_MESSAGE = re.compile(
    r"^(?:\[(?P<file>.*):(?P<line>\d+):\d+-\d+:\d+:\w+\] )?(?P<level>Error|Warning|Notification): ",
    re.MULTILINE,
)
_MAX_ERRORS, _MAX_CHARACTERS = 8, 1500
_LOG = logging.getLogger(__name__)


def find_omc() -> Path | None:
    found = shutil.which("omc")
    return Path(found).resolve() if found else None


@functools.cache
def version(omc: Path) -> str:
    return _run([str(omc), "--version"], None, None).stdout.strip()


def checked_name(name: str, place: str) -> str:
    if not _NAME.fullmatch(name):
        raise InputError(
            f"{place}: {name!r} is not a Modelica name. Write it like motor.inertia, and give an "
            "array as a whole."
        )
    return name


def literal(value: Any) -> str:
    """A number, a truth value, a text or nested lists of them, in Modelica."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return "{" + ", ".join(map(literal, value)) + "}" if value else "fill(0, 0)"
    if isinstance(value, str):
        return '"' + value.replace("\\", "\\\\").replace('"', '\\"') + '"'
    if isinstance(value, int | float) and math.isfinite(value):
        return repr(value).lower()
    raise InputError(f"{OVERRIDES}: {value!r} is not a finite number. Check the value.")


def run_script(
    omc: Path,
    statements: Sequence[str],
    folder: Path,
    search_path: Sequence[Path],
    subject: str,
    shown: Mapping[str, str],
) -> None:
    """Run the statements in `folder`, and stop at the first that reports an error.

    `omc` itself goes on after errors, may still write its files, and exits with 0. `subject` is the
    place of an error that has none, and `shown` maps files to the names that the user knows.
    """
    check = (  # by their full names, since a failed build leaves the short ones unknown
        "(messages, errors, warnings) := OpenModelica.Scripting.countMessages(); "
        "print(OpenModelica.Scripting.getErrorString()); "
        "if errors > 0 then OpenModelica.Scripting.exit(1); end if;"
    )
    lines = ["echo(false);", *(f"{statement};\n{check}" for statement in statements)]
    (folder / "script.mos").write_text("\n".join(lines) + "\n", encoding="utf-8")
    environment = os.environ | {
        "OPENMODELICALIBRARY": os.pathsep.join(x.as_posix() for x in [*search_path, folder]),
        "PATH": os.pathsep.join([str(omc.parent), os.environ.get("PATH", "")]),  # its CMake and zip
    }
    finished = _run([str(omc), "--locale=C", "script.mos"], folder, environment)
    messages = _messages(finished.stdout, subject, shown)
    for level, text in messages:
        _LOG.debug("OpenModelica: %s: %s", level, text)
    if any(level == "Error" for level, _ in messages):
        # Where an error has no place, as for a missing equation, a warning often gives it.
        told = [
            text
            for level, text in messages
            if level == "Error" or (level == "Warning" and "equation to be solved" in text)
        ]
        raise InputError("\n".join(list(dict.fromkeys(told))[:_MAX_ERRORS]))
    if finished.returncode:
        raise NeuralPIError(
            f"OpenModelica ({omc}) failed with status {finished.returncode}: "
            f"{_one_line(finished.stdout[-_MAX_CHARACTERS:])} Check its installation."
        )


def _run(
    command: list[str], folder: Path | None, environment: Mapping[str, str] | None
) -> subprocess.CompletedProcess[str]:
    try:
        return subprocess.run(
            command,
            cwd=folder,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
            errors="replace",
        )
    except OSError as error:
        raise InputError(
            f"{command[0]} cannot be run ({error.strerror}). Remove it, {HOW_TO_INSTALL}."
        ) from None


def _messages(output: str, subject: str, shown: Mapping[str, str]) -> list[tuple[str, str]]:
    heads = list(_MESSAGE.finditer(output))
    ends = [head.start() for head in heads[1:]] + [len(output)]
    found = []
    for head, end in zip(heads, ends, strict=False):
        file = head["file"] or ""
        place = f"{shown.get(file, file)}:{head['line']}" if file.endswith(".mo") else subject
        text = _one_line(output[head.end() : end])
        if len(text) > _MAX_CHARACTERS:  # a C compiler's log, whose cause stands at the end
            text = f"{text[:200]} ... {text[200 - _MAX_CHARACTERS :]}"
        place = OVERRIDES if file == OVERRIDES else place
        found.append((head["level"], f"{place}: OpenModelica: {text}"))
    return found


def _one_line(text: str) -> str:
    return " ".join(text.split())
