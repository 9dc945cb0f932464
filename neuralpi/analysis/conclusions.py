"""What the theorems conclude, and what they leave out: the stability of the sampled loop."""

import math

import numpy as np

from neuralpi.analysis.assumptions import MOST_NODES, TOO_LARGE
from neuralpi.analysis.guarantee import Guarantee, checked, unknown
from neuralpi.analysis.loop_margins import LinearLoop, Margins, has_finite_slopes
from neuralpi.analysis.lyapunov import PlantStorage, energy
from neuralpi.analysis.responses import Response
from neuralpi.systems.law import ControlLaw
from neuralpi.systems.loop import ClosedLoop

LYAPUNOV = "The Lyapunov function falls"
RADIUS = "The sampled loop is stable at the equilibrium"
DELAY, GAIN, PHASE = MARGINS = "Delay margin", "Gain margin", "Phase margin"
_LYAPUNOV_SLACK = 0.01
"""Sampling lets V rise a little. This much of its first value is forgiven."""
_MOST_FACTOR, _MOST_SAMPLES = 1024.0, 1000
"""They stand for an infinite margin, under the keys that always hold a number."""


def descent(law: ControlLaw, runs: list[Response], storages: list[PlantStorage]) -> Guarantee:
    """`storages` has the plant's for each run that has an operating point."""
    resting = [(run.point, run.states) for run in runs if run.point]
    curves = [energy(v, law, *run) for v, run in zip(storages, resting, strict=True)]
    if not all(np.isfinite(curve).all() for curve in curves):
        return checked(LYAPUNOV, False, "The loop diverges on the model.")
    curves = [curve / curve[0] for curve in curves if curve[0] > 1e-15 and len(curve) > 1]
    if not curves:
        reason = "No scenario leads from elsewhere to an equilibrium after its last event."
        return unknown(reason, LYAPUNOV)[0]
    rise = max(float((curve - np.minimum.accumulate(curve)).max()) for curve in curves)
    end = max(0.0, *(float(curve[-1]) for curve in curves))
    detail = (
        f"In {len(curves)} scenarios on the model, V ends at {end:.2g} of its start or less, and "
        f"rises by at most {rise:.2g} of it; sampling is allowed {_LYAPUNOV_SLACK:g}."
    )
    if terms := _outside_the_proof(law):
        detail += f" The proof does not cover {', '.join(terms)}."
    holds = rise <= _LYAPUNOV_SLACK and end < 1
    return checked(LYAPUNOV, holds, detail, largest_rise=rise, largest_end=end)


def _outside_the_proof(law: ControlLaw) -> list[str]:
    has_idle_nodes = law.acts is not None and not law.acts.all()
    terms = {
        "the measurement filter": law.measurement_pace is not None,
        "the set-point filter while it moves": law.setpoint_filter is not None,
        "the dead band": law.dead_band is not None and (law.integrates or law.derivative),
        "the rate limit where it binds": law.rate_limit is not None,
        "nodes that do not act": has_idle_nodes and (law.consensus or law.edge_feedback),
    }
    return [name for name, is_used in terms.items() if is_used]


def stability(loop: ClosedLoop, runs: list[Response]) -> list[Guarantee]:
    """The spectral radius and the margins, each at the worst of the runs' operating points."""
    law = loop.controller
    points = [run.point for run in runs if run.point and not run.point.saturated]
    for applies, reason in (
        (law.nodes > MOST_NODES, TOO_LARGE),
        (not has_finite_slopes(law), "The cube root has no finite slope where messages agree."),
        (not points, "No scenario has an equilibrium with every action inside its limit."),
    ):
        if applies:
            return unknown(reason, RADIUS, *MARGINS)
    loops = [LinearLoop(loop.plant, law, point, loop.delay) for point in dict.fromkeys(points)]
    radius = max(one.spectral_radius() for one in loops)
    late = f", with measurements {loop.delay * law.sample_time:g} s late" if loop.delay else ""
    detail = (
        f"The spectral radius is {radius:.6f} at the worst equilibrium of {len(points)} "
        f"scenarios{late}."
    )
    stable = checked(RADIUS, radius < 1, detail, spectral_radius=_finite(radius))
    if not radius < 1:
        return [stable, *(checked(name, False, "The loop is unstable.") for name in MARGINS)]
    margins = [one.margins() for one in loops]
    delay = min(one.delay_seconds for one in margins)
    phase = min(margins, key=lambda one: one.phase_degrees)
    return [stable, _delay(delay, law.sample_time, bool(late)), _gain(margins), _phase(phase)]


def _delay(seconds: float, sample_time: float, is_late: bool) -> Guarantee:
    samples = math.floor(min(seconds / sample_time, _MOST_SAMPLES))
    detail = "No delay makes the loop unstable."
    if math.isfinite(seconds):
        detail = (
            f"Measurements may be {seconds:.3g} s {'later' if is_late else 'late'}, which is "
            f"{seconds / sample_time:.3g} samples; it should be one at least."
        )
    return checked(DELAY, samples >= 1, detail, samples=samples, seconds=_finite(seconds))


def _gain(margins: list[Margins]) -> Guarantee:
    worst = min(margins, key=lambda one: one.gain_db)
    fall = min(one.gain_reduction_db for one in margins)
    factor = min(float(worst.gain_factor), _MOST_FACTOR)
    detail = f"Every action may be {factor:.3g} times as large, or more"
    if math.isfinite(worst.gain_db):
        detail = f"Every action may be {worst.gain_factor:.3g} times as large"
        detail += f" ({worst.gain_db:.1f} dB)"
    detail += f", and {fall:.1f} dB smaller." if math.isfinite(fall) else "."
    values = {"db": worst.gain_db, "reduction_db": fall, "frequency": worst.gain_frequency}
    return checked(GAIN, factor > 1, detail, factor=factor, **_all_finite(values))


def _phase(worst: Margins) -> Guarantee:
    degrees, frequency = worst.phase_degrees, worst.phase_frequency
    detail = "The loop's gain never reaches one, so no phase makes it unstable."
    if math.isfinite(degrees):
        detail = f"The phase of every action may shift by {degrees:.1f}°, at {frequency:.3g} rad/s."
    values = _all_finite({"degrees": degrees, "frequency": frequency})
    return checked(PHASE, degrees > 0, detail, **values)


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _all_finite(values: dict[str, float]) -> dict[str, float | None]:
    return {name: _finite(value) for name, value in values.items()}
