"""Every guarantee for a study and its controller: holding, failing or not checkable."""

from collections.abc import Iterator

import numpy as np
from threadpoolctl import threadpool_limits

from neuralpi.analysis.existence import SCENARIOS_TRIED, find_obstacle
from neuralpi.analysis.guarantee import Guarantee, checked
from neuralpi.analysis.lyapunov import energy
from neuralpi.analysis.margins import MOST_GAIN, LinearLoop, has_finite_slopes
from neuralpi.analysis.native_runs import NativeRun, native_runs
from neuralpi.analysis.slopes import is_increasing, slope_guarantees
from neuralpi.study.schema import Study, native_plant
from neuralpi.systems.law import ControlLaw
from neuralpi.systems.network import Network

_PASSIVE = "Nodes are strictly passive"
_CONNECTED = "Graphs are connected"
_EDGES = "Edges are increasing"
_EQUILIBRIUM = "An equilibrium exists within the limits"
_LYAPUNOV = "The Lyapunov function falls"
_RADIUS = "The sampled loop is stable at the equilibrium"
_DELAY = "Delay margin"
_GAIN = "Gain margin"
_MOST_NODES_FOR_MARGINS = 500
_LYAPUNOV_SLACK = 0.01
"""Sampling lets V rise a little. This much of its first value is forgiven."""


def assess(study: Study, law: ControlLaw | None) -> list[Guarantee]:
    """`law` is None for a controller whose weights cannot be read."""
    found = [_cost_form(study)]
    if law is None:
        found += _unknown("The controller's weights cannot be read.", "Functions are increasing")
    else:
        # With no external control, p and r are zero by design.
        found += slope_guarantees(law)[2 if study.controller.kind == "none" else 0 :]
    if (plant := native_plant(study)) is None:
        names = _PASSIVE, _CONNECTED, _EDGES, _EQUILIBRIUM, _LYAPUNOV, _RADIUS, _DELAY, _GAIN
        return found + _unknown("The plant's equations are not known.", *names)
    network = Network.of(plant)
    runs = []
    if law and is_increasing(law):
        runs = native_runs(study, network, law, count=min(8, max(1, 200 // law.nodes)))
    found = [_passivity(network), _connection(study, network), *found, _existence(study, network)]
    found[2:2] = _line_angles(network, runs)
    if law is None or not runs:
        return found + _unknown("It needs increasing p and r.", _LYAPUNOV, _RADIUS, _DELAY, _GAIN)
    # On a busy machine, BLAS threads wait for each other far longer than they compute.
    with threadpool_limits(1, "blas"):
        return [*found, _descent(network, law, runs), *_margins(network, law, runs)]


def _unknown(reason: str, *names: str) -> list[Guarantee]:
    return [Guarantee(name, "not checkable", reason) for name in names]


def _cost_form(study: Study) -> Guarantee:
    detail = f"Each is c w^{study.cost.power} with c above zero; a study can hold no other."
    if study.controller.design == 1:
        detail += " Design 1 does not use this, and does not promise optimal dispatch."
    return Guarantee("Costs have the scaled form", "holds", detail)


def _passivity(network: Network) -> Guarantee:
    if network.lag.any():
        return checked(_PASSIVE, False, "A node behind an actuator lag is not passive.")
    node = int(network.damping.argmin())
    least = network.damping[node]
    return checked(_PASSIVE, least > 0, f"The least damping is {least:.4g}, at node {node + 1}.")


def _connection(study: Study, network: Network) -> Guarantee:
    if network.coupling is None and study.controller.edge_feedback == "none":
        return checked(_CONNECTED, False, "With no edge feedback, nothing joins the vehicles.")
    links = study.controller.communication if study.controller.design == 2 else None
    joined = f"{network.graph.edges} edges" + (
        f", and again by {len(links)} links" if links else ""
    )
    detail = f"All nodes are joined by {joined}; a study in pieces is refused."
    return Guarantee(_CONNECTED, "holds", detail)


def _line_angles(network: Network, runs: list[NativeRun]) -> Iterator[Guarantee]:
    if network.coupling is not None:
        angles = [network.initial_eta, *(run.eta for run in runs)]
        widest = float(np.degrees(np.max([np.abs(eta).max(initial=0) for eta in angles])))
        where = f"at rest and in {len(runs)} scenarios" if runs else "at rest"
        detail = f"The widest angle across a line {where} is {widest:.1f}°; the sine rises to 90°."
        yield checked(_EDGES, widest < 90, detail)


def _existence(study: Study, network: Network) -> Guarantee:
    if study.controller.kind == "none" and network.coupling is not None:
        return _unknown("There is no controller.", _EQUILIBRIUM)[0]
    obstacle = find_obstacle(study, network)
    detail = (
        "The limits cover the greatest total need, and the edges can carry the flows of the "
        f"first {SCENARIOS_TRIED} scenarios."
    )
    return checked(_EQUILIBRIUM, obstacle is None, obstacle or detail)


def _descent(network: Network, law: ControlLaw, runs: list[NativeRun]) -> Guarantee:
    with np.errstate(all="ignore"):
        curves = [energy(network, law, r.rest, r.y, r.eta, r.s) for r in runs if r.rest]
    if not all(np.isfinite(curve).all() for curve in curves):
        return checked(_LYAPUNOV, False, "The loop diverges on the native model.")
    curves = [curve / curve[0] for curve in curves if curve[0] > 1e-15]
    if not curves:
        return _unknown("No scenario leads from elsewhere to an equilibrium.", _LYAPUNOV)[0]
    rise = max(float((curve - np.minimum.accumulate(curve)).max()) for curve in curves)
    end = max(0.0, *(float(curve[-1]) for curve in curves))
    return checked(
        _LYAPUNOV,
        rise <= _LYAPUNOV_SLACK and end < 1,
        f"In {len(curves)} scenarios on the native model, V ends at {end:.2g} of its start or "
        f"less, and rises by at most {rise:.2g} of it; sampling is allowed {_LYAPUNOV_SLACK:g}.",
        largest_rise=rise,
        largest_end=end,
    )


def _margins(network: Network, law: ControlLaw, runs: list[NativeRun]) -> list[Guarantee]:
    rests = [run.rest for run in runs if run.rest and not run.rest.saturated]
    for applies, reason in (
        (
            law.nodes > _MOST_NODES_FOR_MARGINS,
            f"It is found up to {_MOST_NODES_FOR_MARGINS} nodes.",
        ),
        (not has_finite_slopes(law), "The cube root has no finite slope where messages agree."),
        (not rests, "No scenario has an equilibrium with every action inside its limit."),
    ):
        if applies:
            return _unknown(reason, _RADIUS, _DELAY, _GAIN)
    # Scenarios that differ only in where they start share their equilibrium.
    distinct = {rest.r.round(9).tobytes(): rest for rest in rests}
    loops = [LinearLoop(network, law, rest) for rest in distinct.values()]
    radius = max(loop.spectral_radius() for loop in loops)
    detail = (
        f"The spectral radius is {radius:.6f} at the worst equilibrium of {len(rests)} scenarios."
    )
    stability = checked(_RADIUS, radius < 1, detail, spectral_radius=radius)
    if radius >= 1:
        return [stability, *(checked(n, False, "The loop is unstable.") for n in (_DELAY, _GAIN))]
    delay, gain = loops[0].longest_delay_tried, MOST_GAIN
    for loop in loops:
        delay = loop.delay_margin(delay)
        if loop is loops[0] or loop.spectral_radius(gain) >= 1:
            gain = loop.gain_margin(gain)
    beyond = "; no more was tried" if delay == loops[0].longest_delay_tried else ", but no more"
    late = f"Measurements may be {delay} × {law.sample_time:g} s late{beyond}."
    return [
        stability,
        checked(_DELAY, delay >= 1, late, samples=delay),
        checked(_GAIN, gain > 1, f"Every action may be {gain:.3g} times as large.", factor=gain),
    ]
