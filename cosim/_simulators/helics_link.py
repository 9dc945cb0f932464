"""The controller's side of a HELICS federation. No wait in it is without an end."""

import contextlib
import threading
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from cosim._simulators.helics_wiring import Channel, Wiring
from neuralpi.common.arrays import Array
from neuralpi.common.errors import InputError, NeuralPIError, import_extra
from neuralpi.study.simulators import HelicsPlant

LEAVING_TIME = 5.0
_POLL = 0.1
_TICK = 1e-9  # the resolution of HELICS's clock, in s


class FederationError(NeuralPIError):
    """A peer or the broker is missing, silent or has failed."""


def within(
    seconds: float, call: Callable[[], Any], give_up: Callable[[], Any] = lambda: None
) -> Any:
    """Make a call that may block for ever, and raise TimeoutError if it does.

    HELICS has no time limit on its waits and ignores Ctrl-C during them, so a thread does the
    waiting. `give_up` is asked now and then, and ends the wait by raising.
    """
    outcome: list[Any] = []

    def work() -> None:
        try:
            outcome.append(call())
        except Exception as error:
            outcome.append(error)

    thread = threading.Thread(target=work, daemon=True)
    deadline = time.monotonic() + seconds
    thread.start()
    thread.join(_POLL)
    while thread.is_alive():
        give_up()
        if time.monotonic() > deadline:
            raise TimeoutError
        thread.join(_POLL)
    if isinstance(outcome[0], Exception):
        raise outcome[0]
    return outcome[0]


class Link:
    """`y` and `eta` are the plant's at the current sample; `advance` publishes and moves on."""

    def __init__(
        self,
        keys: HelicsPlant,
        wiring: Wiring,
        sample_time: float,
        check_peer: Callable[[], None] = lambda: None,
    ) -> None:
        self._helics = import_extra("helics", "helics")
        self._keys, self._wiring, self._sample_time = keys, wiring, sample_time
        self._check_peer = check_peer
        self._federate: Any = None
        self._waiting = False
        self.y, self.eta = np.zeros(len(wiring.outputs.keys)), np.zeros(len(wiring.gaps.keys))
        self.variables = np.zeros(len(wiring.variables.keys))

    def join(self, start: Array | None = None) -> None:
        """Enter the federation, offer the outputs to `start` from, and read time 0."""
        helics, wiring, broker = self._helics, self._wiring, self._keys.broker
        self._federate = federate = self._wait(
            self._create,
            f"The HELICS broker at {broker} has not taken the controller in",
            f"Start it, with core type {self._keys.core}, or correct the address.",
        )
        self._outputs, self._gaps = self._subscribe(wiring.outputs), self._subscribe(wiring.gaps)
        self._others = self._subscribe(wiring.variables)
        self._inputs, self._loads, starts = map(
            self._register, (wiring.inputs, wiring.loads, wiring.starts)
        )
        late = f"The other federates have not joined the broker at {broker}"
        remedy = "Start as many as the broker expects, or raise the timeout."
        self._wait(lambda: helics.helicsFederateEnterInitializingMode(federate), late, remedy)
        self._refuse_loose_ends([*self._inputs, *self._loads, *starts])
        self._publish(starts, start)
        late = "The other federates have not finished time 0"
        self._wait(lambda: helics.helicsFederateEnterExecutingMode(federate), late)
        self._read(0.0)

    def advance(self, sample: int, u: Array, load: Array | None = None) -> None:
        """Publish what is held from `sample` on, and read the next sample."""
        goal = (sample + 1) * self._sample_time

        def exchange() -> None:
            self._publish(self._inputs, u)
            self._publish(self._loads, load)
            self._helics.helicsFederateRequestTime(self._federate, goal)

        self._wait(exchange, f"The other federates have not reached {goal:g} s")
        self._read(goal)

    def close(self) -> None:
        helics, federate, self._federate = self._helics, self._federate, None
        if federate is None:
            return
        with contextlib.suppress(TimeoutError, helics.HelicsException):
            if self._waiting:  # only the core can release a federate that waits
                core = helics.helicsFederateGetCore(federate)
                within(LEAVING_TIME, lambda: helics.helicsCoreDisconnect(core))
            else:
                within(LEAVING_TIME, lambda: helics.helicsFederateDisconnect(federate))

    def _create(self) -> Any:
        helics, keys = self._helics, self._keys
        host, port = keys.broker.split(":")
        info = helics.helicsCreateFederateInfo()
        helics.helicsFederateInfoSetCoreTypeFromString(info, keys.core)
        helics.helicsFederateInfoSetCoreInitString(
            info,
            f"--federates=1 --broker_address={host} --brokerport={port} "
            f"--local_interface={keys.interface} --loglevel=no_print "
            f"--timeout={1000 * keys.timeout:.0f} --networktimeout={1000 * keys.timeout:.0f}",
        )
        helics.helicsFederateInfoSetIntegerProperty(
            info, helics.HELICS_PROPERTY_INT_LOG_LEVEL, helics.HELICS_LOG_LEVEL_NO_PRINT
        )
        # Without the second flag, each side would see the other's values a step late.
        for flag in ("UNINTERRUPTIBLE", "WAIT_FOR_CURRENT_TIME_UPDATE"):
            helics.helicsFederateInfoSetFlagOption(
                info, getattr(helics, f"HELICS_FLAG_{flag}"), True
            )
        return helics.helicsCreateValueFederate(keys.name, info)

    def _subscribe(self, channel: Channel) -> list[Any]:
        subscribe = self._helics.helicsFederateRegisterSubscription
        return [subscribe(self._federate, key, channel.unit) for key in channel.keys]

    def _register(self, channel: Channel) -> list[Any]:
        register = self._helics.helicsFederateRegisterGlobalPublication
        double = self._helics.HELICS_DATA_TYPE_DOUBLE
        return [register(self._federate, key, double, channel.unit) for key in channel.keys]

    def _publish(self, publications: list[Any], values: Array | None) -> None:
        if publications and values is not None:
            for publication, value in zip(publications, values.tolist(), strict=True):
                self._helics.helicsPublicationPublishDouble(publication, value)

    def _refuse_loose_ends(self, publications: list[Any]) -> None:
        """A misspelt key would otherwise open the loop, or drop a load step, in silence."""
        helics, links = self._helics, self._helics.HELICS_HANDLE_OPTION_CONNECTIONS
        unheard = [
            helics.helicsPublicationGetName(publication)
            for publication in publications
            if not helics.helicsPublicationGetOption(publication, links)
        ]
        unspoken = [
            key for key, source in self._sources() if not helics.helicsInputGetOption(source, links)
        ]
        faults = [
            f"No federate {verb} {', '.join(map(repr, keys[:3]))}"
            f"{f' and {len(keys) - 3} more' if keys[3:] else ''}. "
            "Give the plant's own keys in the study's HELICS table."
            for verb, keys in (("publishes", unspoken), ("subscribes to", unheard))
            if keys
        ]
        if faults:
            raise InputError("\n".join(faults))

    def _sources(self) -> list[tuple[str, Any]]:
        keys = [*self._wiring.outputs.keys, *self._wiring.gaps.keys, *self._wiring.variables.keys]
        return list(zip(keys, [*self._outputs, *self._gaps, *self._others], strict=True))

    def _read(self, now: float) -> None:
        """HELICS goes on granting time when a peer has left, so only old values show that."""
        helics, values = self._helics, []
        for key, source in self._sources():
            if now == 0 and not helics.helicsInputIsUpdated(source):
                raise FederationError(
                    f"The plant has published no {key!r} at time 0. It must, before its first step."
                )
            last = max(helics.helicsInputLastUpdateTime(source), 0.0)
            if now - last > self._keys.max_age + 2 * _TICK:
                raise FederationError(
                    f"The plant last published {key!r} at {last:g} s, and it is {now:g} s: it has "
                    "left the federation. If it only publishes less often, raise max_age."
                )
            values.append(helics.helicsInputGetDouble(source))
        ends = np.cumsum([len(self.y), len(self.eta)])
        self.y[:], self.eta[:], self.variables[:] = np.split(np.array(values), ends)

    def _wait(
        self,
        call: Callable[[], Any],
        what: str,
        remedy: str = "One has died, or needs a longer timeout.",
    ) -> Any:
        self._waiting = True
        try:
            result = within(self._keys.timeout, call, self._check_peer)
        except TimeoutError:
            raise FederationError(f"{what} within {self._keys.timeout:g} s. {remedy}") from None
        except self._helics.HelicsException as error:
            self._waiting = False
            reason = " ".join(str(error).split()).rstrip(".")
            remedy = remedy if self._federate is None else "Check the peers, their keys and units."
            raise FederationError(f"{what}: HELICS reports {reason}. {remedy}") from None
        self._waiting = False
        return result
