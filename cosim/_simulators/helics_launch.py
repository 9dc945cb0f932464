"""A federation of our own for one scenario: a broker on loopback, and the study's command."""

import contextlib
import random
import re
import socket
import subprocess
import sys
import tempfile
import uuid
from pathlib import Path
from typing import Any

import psutil

from cosim._simulators.helics_link import LEAVING_TIME, FederationError, within
from neuralpi.common.errors import InputError, import_extra
from neuralpi.study.simulators import HelicsPlant

LOOPBACK = "127.0.0.1"
_PORTS = range(20_000, 32_000, 50)  # below those that systems give to outgoing connections
_PLACEHOLDER = re.compile(r"\{(broker|scenario|python|[0-9]+)\}")


class Broker:
    """A broker in this process, on free ports of the loopback interface."""

    def __init__(self, core: str, federates: int) -> None:
        self._helics = helics = import_extra("helics", "helics")
        for port in random.SystemRandom().sample(_PORTS, 20):
            # The broker hands the ports above its own to the federates.
            if not all(map(_is_free, range(port, port + _PORTS.step))):
                continue
            options = (
                f"--federates={federates} --local_interface={LOOPBACK} --port={port} "
                f"--portstart={port + 2} --loglevel=no_print"
            )
            with contextlib.suppress(helics.HelicsException):  # another process was quicker
                self._broker: Any = helics.helicsCreateBroker(core, uuid.uuid4().hex, options)
                if helics.helicsBrokerIsConnected(self._broker):
                    self.address = f"{LOOPBACK}:{port}"
                    return
        raise FederationError(
            f"No HELICS broker can be started on {LOOPBACK}. "
            f"Free some ports between {_PORTS.start} and {_PORTS.stop}."
        )

    def close(self) -> None:
        with contextlib.suppress(TimeoutError, self._helics.HelicsException):
            within(LEAVING_TIME, lambda: self._helics.helicsBrokerDisconnect(self._broker))


def _is_free(port: int) -> bool:
    with socket.socket() as probe:
        try:
            probe.bind((LOOPBACK, port))
        except OSError:
            return False
    return True


def command_line(config: HelicsPlant, files: list[Path], broker: str, scenario: int) -> list[str]:
    """The command with its placeholders filled in. No shell sees it."""
    values = {"broker": broker, "scenario": str(scenario), "python": sys.executable}
    values |= {str(number): str(file) for number, file in enumerate(files, 1)}

    def fill(found: re.Match[str]) -> str:
        if found[1] not in values:
            raise InputError(
                f"The HELICS plant's command uses {found[0]}, but files has {len(files)} entries. "
                "Add the file, counting from 1."
            )
        return values[found[1]]

    return [_PLACEHOLDER.sub(fill, word) for word in config.command or []]


class Peer:
    """The process that the study's command starts."""

    def __init__(self, command: list[str], folder: Path) -> None:
        self._log = tempfile.TemporaryFile()  # noqa: SIM115 (it lives as long as the process)
        try:
            self._process = subprocess.Popen(
                command, cwd=folder, stdin=subprocess.DEVNULL, stdout=self._log, stderr=self._log
            )
        except OSError as error:
            self._log.close()
            raise InputError(
                f"The HELICS plant's command {command[0]!r} cannot be started: {error.strerror}. "
                "Give a program on the PATH, or its full path."
            ) from None

    def check(self) -> None:
        """Raise if the process has failed. A launcher may well end with 0 before its federates."""
        if status := self._process.poll():
            raise FederationError(f"The plant's process has ended with status {status}.")

    def close(self) -> str:
        """End the process and its children, and return the last lines that they wrote."""
        with contextlib.suppress(psutil.Error):
            if self._process.poll() is None:
                for child in psutil.Process(self._process.pid).children(recursive=True):
                    with contextlib.suppress(psutil.Error):
                        child.kill()
        self._process.kill()
        self._process.wait()
        with self._log as log:
            log.seek(max(0, log.seek(0, 2) - 2000))
            return " | ".join(log.read().decode(errors="replace").strip().splitlines()[-3:])

    def wait(self) -> None:
        """Give a plant that has been left alone the time to write its own results."""
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(LEAVING_TIME)
