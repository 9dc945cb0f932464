"""Help, progress and the flags that shape what the command prints."""

import os
import re
import subprocess
import sys

import pytest

from neuralpi import __version__
from neuralpi_cli._commands import app

TINY = ["--set=training.episodes=3", "--set=training.batch=4", "--set=training.settling_batch=0"]
COMMANDS = [command.name for command in app.registered_commands]


@pytest.mark.parametrize("name", COMMANDS)
def test_help_has_an_example_of_every_subcommand(neuralpi, name):
    for arguments in (["--help"], [name, "--help"]):
        outcome = neuralpi(*arguments)
        assert outcome.status == 0
        assert f"  neuralpi {name} " in outcome.out


def test_help_loads_nothing_heavy():
    script = "import sys, neuralpi_cli; neuralpi_cli.main(['--help']); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "typer" in loaded
    assert not {"numpy", "pandas", "pydantic", "torch", "onnxruntime"} & set(loaded)


def test_version_and_misuse(neuralpi):
    assert neuralpi("--version").out == f"neuralpi {__version__}\n"
    assert neuralpi("train", "ne39", "--device", "abacus").status == 2


def test_progress_is_plain_lines_on_standard_error_unless_quiet(neuralpi):
    outcome = neuralpi("train", "ne39", *TINY)
    assert re.search(r"^Training: 3/3, loss \d", outcome.err, flags=re.MULTILINE)
    assert not set("\r\x1b") & set(outcome.err)
    assert outcome.out.splitlines() == [
        "The controller is in runs/ne39.",
        "Next: neuralpi validate runs/ne39",
    ]
    assert neuralpi("train", "ne39", *TINY, "--out", "a", "--quiet").err == ""
    assert neuralpi("--quiet", "train", "ne39", *TINY, "--out", "b").err == ""


def test_verbose_shows_the_traceback(neuralpi):
    assert "Traceback" in neuralpi("train", "absent.toml", "--verbose").err


def test_a_terminal_gets_a_bar_which_no_color_leaves_plain(tmp_path):
    pty = pytest.importorskip("pty")
    script = "from neuralpi_cli._terminal import terminal\n"
    script += "with terminal: terminal('Training', 1, 4, 'loss 2')"

    def shown(**variables):
        ours, theirs = pty.openpty()
        environment = {"TERM": "xterm-256color", "LANG": "C.UTF-8", "PATH": os.defpath} | variables
        subprocess.run([sys.executable, "-c", script], stderr=theirs, env=environment, check=True)
        text = os.read(ours, 1 << 16).decode()
        os.close(ours)
        os.close(theirs)
        return text

    colour = re.compile(r"\x1b\[(3\d|9\d)[;\d]*m")
    coloured, plain = shown(), shown(NO_COLOR="1")
    assert all(part in plain for part in ("━", "1/4", "loss 2"))
    assert colour.search(coloured)
    assert not colour.search(plain)
