"""A first study whose signs, times and weight come from runs of the FMU."""

import logging
import tomllib
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from cosim._fmu.draft import study_text
from cosim._fmu.guesses import (
    SETPOINT_STEP,
    Guesses,
    fitting_sample_time,
    guess,
    round_down,
    setpoint_at,
)
from cosim._identification.bank import Identifier
from cosim._identification.diagnosis import OutOfReachError, WiringError
from cosim._identification.fitting import Fitter, LocalFit
from cosim._identification.procedure import opened_bench
from cosim._identification.under_test import PlantUnderTest
from cosim._validation.executor import Executor
from fmu_models.reading.description import Description, read_description
from neuralpi.common.arrays import Array
from neuralpi.common.errors import NeuralPIError
from neuralpi.common.files import PathLike
from neuralpi.common.leftovers import temporary_folder
from neuralpi.common.progress import Progress, silent
from neuralpi.study.modelica_plant import ModelicaPlant
from neuralpi.study.reading import load_study

_LOG = logging.getLogger(__name__)
_TIME_SCALES = (1.0, 100.0, 0.01, 1e4, 1e-4)
_MOST_FITS = 5
_NEAR = 3.0
_OF_THE_ROOM, _NEARLY_AT_REST = 0.5, 0.01
_OF_THE_SLOWEST = (1e-2, 1e-3)
"""The longest and the shortest sample time, over the slowest time constant."""


def measured_draft(
    file: PathLike, out: PathLike, modelica: ModelicaPlant | None, progress: Progress = silent
) -> str:
    """Like `draft_study`. Where the runs lead nowhere, it says so and drafts without them."""
    description = read_description(Path(file))
    found, faults = (first := guess(description)), []
    for factor in _TIME_SCALES:
        try:
            start = _paced(first, description, factor * first.sample_time)
            found = _measured(start, description, progress)
            break
        except NeuralPIError as error:
            faults.append(error)
    else:
        _LOG.warning("The draft has only guesses, as its runs led nowhere. %s", faults[0])
    return study_text(description, found, out, modelica)


def _measured(guesses: Guesses, description: Description, progress: Progress) -> Guesses:
    """A fit tells the plant's time constants, and so the sample time for a better fit."""
    found = None
    for _ in range(_MOST_FITS):
        try:
            guesses, fit = _fitted_in_reach(guesses, description, progress)
        except WiringError as error:
            guesses, fault = _rewired(guesses, error), error
            continue
        except NeuralPIError:
            if found:
                return found
            raise
        found, wanted = _from_fit(guesses, fit), _sample_time(guesses, fit)
        guesses = _paced(guesses, description, wanted)
        if 1 / _NEAR <= guesses.sample_time / found.sample_time <= _NEAR:
            break
    if not found:
        raise fault
    return found


def _fitted_in_reach(
    guesses: Guesses, description: Description, progress: Progress
) -> tuple[Guesses, LocalFit]:
    """An action that starts at a limit, as a heater does, can move the set point only one way."""
    each = zip(guesses.limits, guesses.signs, guesses.setpoint, strict=True)
    ways = [((lower >= 0) - (upper <= 0)) * sign * np.sign(y) for (lower, upper), sign, y in each]
    way = float(next(filter(None, ways), 0))
    spans = [(0.0, way * x) for x in (1, -1, 0.1, -0.1)] if way else [(-1.0, 1.0)]
    for span in spans[:-1]:
        with suppress(OutOfReachError):
            return _fitted(guesses, span, description, progress)
    return _fitted(guesses, spans[-1], description, progress)


def _fitted(
    guesses: Guesses,
    span: tuple[float, float],
    description: Description,
    progress: Progress,
) -> tuple[Guesses, LocalFit]:
    """With the set point where the outputs start, so that the fit is of a plant near its rest.

    `span` bounds the steps of the set point, as shares of the largest.
    """
    factors = sorted(1 + share * guesses.step for share in span)
    with temporary_folder() as folder:
        while True:
            tables = tomllib.loads(study_text(description, guesses, folder / "study.toml", None))
            tables["plant"]["file"] = str(description.file.absolute())
            tables["events"][0]["factor"] = {"uniform": factors}
            under_test = PlantUnderTest(load_study(tables))
            with opened_bench(under_test, folder, Executor(workers=1), progress) as bench:
                first = replace(under_test.scenarios.of([1]), samples=2)
                starts = bench.needed("Probing the plant", first).y[0, 0].tolist()
                if setpoint_at(starts) == guesses.setpoint:
                    fitter = Fitter(bench, under_test.scenarios, under_test.names)
                    return guesses, Identifier(fitter, under_test.model, False).first_bank().fits[0]
            guesses = replace(guesses, setpoint=setpoint_at(starts))


def _rewired(guesses: Guesses, error: WiringError) -> Guesses:
    order, signs = np.argsort(error.wiring.pairing).tolist(), error.wiring.signs
    return replace(
        guesses,
        inputs=[guesses.inputs[k] for k in order],
        limits=[guesses.limits[k] for k in order],
        signs=[guesses.signs[k] * signs[k] for k in order],
    )


def _paced(guesses: Guesses, description: Description, wanted: float) -> Guesses:
    sample_time = fitting_sample_time(description, wanted)
    return replace(guesses, sample_time=sample_time, duration=_lasting(1000, sample_time))


def _sample_time(guesses: Guesses, fit: LocalFit) -> float:
    """Short enough for the fastest mode, within bounds that the slowest one sets."""
    rates = np.abs(np.log(fit.linear.poles() + 1e-12 + 0j))
    times = np.r_[1 / rates[(rates > 1e-7) & (rates < 5)], fit.linear.delays[fit.linear.delays > 1]]
    if (rates >= 5).sum() == len(rates):
        return guesses.sample_time / 100
    if not times.size:  # an integrator has no pace of its own
        return guesses.sample_time
    longest, shortest = (share * times.max() for share in _OF_THE_SLOWEST)
    return guesses.sample_time * float(np.clip(times.min() / 3, shortest, longest))


def _from_fit(guesses: Guesses, fit: LocalFit) -> Guesses:
    guesses, u = _within_reach(guesses, fit)
    hold, steps = fit.hold, guesses.step * np.abs(guesses.setpoint)
    samples = max(1000, 5 * hold.lead_in, 8 * hold.settling)
    action = float(np.max(np.abs(u) + 2 * hold.gains[0] * steps))
    return replace(
        guesses.priced(action),
        duration=_lasting(samples, guesses.sample_time),
        derivative=bool(hold.gains[2].any()),
        measured=True,
    )


def _within_reach(guesses: Guesses, fit: LocalFit) -> tuple[Guesses, Array]:
    """A set point and a step that leave the actions room, and the actions at that set point.

    A plant often starts with them at a limit, and 5% of a temperature in kelvin is a long way.
    """
    hold, (lower, upper, _) = fit.hold, fit.family.rest.limits
    assert hold.u is not None
    gain = fit.linear.response(np.exp(_NEARLY_AT_REST / max(hold.settling, 1))).real
    inverse = np.linalg.pinv(gain, rcond=1e-3)
    at_start = hold.u + inverse @ (guesses.setpoint - fit.family.rest.setpoint[0, 0])
    needed = np.abs(inverse @ guesses.setpoint) / _OF_THE_ROOM
    margin = np.minimum(SETPOINT_STEP * needed, (upper - lower) / 4)
    u = at_start.clip(lower + margin, upper - margin)
    room = np.minimum(u - lower, upper - u)
    step = float(np.min(room[needed > 0] / needed[needed > 0], initial=SETPOINT_STEP))
    moved = setpoint_at((guesses.setpoint + gain @ (u - at_start)).tolist())
    return replace(guesses, setpoint=moved, step=round_down(step)), u


def _lasting(samples: float, sample_time: float) -> float:
    unit = round_down(samples / 4)
    return float(f"{np.ceil(samples / unit) * unit * sample_time:.12g}")
