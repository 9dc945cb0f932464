"""The runs of training: the transient, the long run, the margin run and the late run."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from torch import Tensor

from neuralpi.study.task import Cost
from neuralpi.systems.cost import TransientCost
from neuralpi.systems.functions import Curve, FixedFunction, Function
from neuralpi.systems.law import ControlLaw
from neuralpi.systems.loop import ClosedLoop
from neuralpi.tracing.ops import Ops, Signal, Signals
from neuralpi.training.goals import Goal
from neuralpi.training.networks import secant_gains
from neuralpi.training.program import Objective

COST = "J"
_NEARLY = 0.05
"""Gains within about this share of the greatest take part of its gradient."""


def weight_name(goal: Goal) -> str:
    """The draw that holds the weight of a goal's penalty."""
    return f"weight of {goal.name}"


def transient_objective(config: Cost, loop: ClosedLoop) -> Objective:
    cost = TransientCost.of(config, loop.plant.nodes)
    return Objective(replace(loop, metrics={COST: cost}), cost.steps, lambda _, x, __: x[COST])


def long_objective(loop: ClosedLoop, steps: int, goals: Sequence[Goal]) -> Objective:
    def loss(ops: Ops, results: Signals, drawn: Signals) -> Signal:
        return sum(drawn[weight_name(goal)] * goal.penalty(ops, results, drawn) for goal in goals)

    metrics = {name: metric for goal in goals for name, metric in goal.metrics.items()}
    return Objective(replace(loop, metrics=metrics), steps, loss)


def margin_objective(
    loop: ClosedLoop, steps: int, goals: Sequence[Goal], more_delay: int
) -> Objective:
    """With no noise, and the events held still from half-time on, where the gradient starts."""

    def held(ops: Ops, sample: Signal, drawn: Signals, values: Signals) -> Signals:
        return loop.events(ops, ops.binary("minimum", sample, steps // 2), drawn, values)

    quiet = replace(loop, events=held, noise=0.0, delay=loop.delay + more_delay)
    return replace(long_objective(quiet, steps, goals), gradient_from=steps // 2)


def late_objective(loop: ClosedLoop, steps: int, goals: Sequence[Goal]) -> Objective:
    """The law itself, at least a sample late. It finds the large swings that no linear law has.

    The gradient of a whole run that swings is mostly noise, so it is that of the last fifth.
    """
    objective = margin_objective(loop, steps, goals, 0 if loop.delay else 1)
    return replace(objective, gradient_from=steps - max(1, steps // 5))


def with_stiffer_edges(law: ControlLaw, factor: float) -> ControlLaw:
    edges = law.edge_feedback
    if not edges or isinstance(edges.psi, FixedFunction):
        return law
    return replace(law, edge_feedback=replace(edges, psi=edges.psi.times(factor)))


def margin_law(law: ControlLaw, factor: float, springs_only: bool) -> ControlLaw:
    """The most restless linear law that this one can act as, with its gains raised by a factor.

    Some scenario comes to rest on any piece of r or ψ, so each is as stiff as its steepest. They
    are springs, which p and q damp, so a loop may bear the one and not the other. With
    `springs_only`, p and q keep their gain at rest; else they have their greatest at any error.
    Limits are left out: a swing that they hold has the same size whatever the gains, and so no
    gradient, whereas that of a linear loop gives the gradient of its rate of growth.
    """

    def linear(function: Function, gains: Callable[[Curve], Tensor], factor: float) -> Function:
        if isinstance(function, Curve) and isinstance(function.slopes, Tensor):
            function = _at_greatest(gains(function))
        return function if isinstance(function, FixedFunction) else function.times(factor)

    spring = partial(linear, gains=lambda curve: curve.slopes, factor=factor)
    damper = partial(linear, gains=secant_gains, factor=factor)
    if springs_only:
        damper = partial(linear, gains=_gain_at_rest, factor=1.0)
    changes: dict = dict.fromkeys(("limit", "lower", "upper", "rate_limit", "dead_band"))
    changes |= {"p": damper(law.p), "r": spring(law.r)}
    if consensus := law.consensus:  # which involves no plant, and is stable by construction
        changes["consensus"] = replace(consensus, gain=consensus.gain / factor)
    if edges := law.edge_feedback:
        changes["edge_feedback"] = replace(edges, psi=spring(edges.psi), limit=None)
    if law.derivative:
        changes["derivative"] = replace(law.derivative, q=damper(law.derivative.q))
    return replace(law, **changes)


def _gain_at_rest(curve: Curve) -> Tensor:
    middle = curve.slopes.shape[1] // 2
    return curve.slopes[:, middle - 1 : middle + 1].mean(1, keepdim=True)


def _at_greatest(gains: Tensor) -> Curve:
    shares = (gains.detach().log() / _NEARLY).softmax(dim=1)
    gain = gains.detach().amax(1) + (shares * (gains - gains.detach())).sum(1)
    return Curve(gains.new_zeros(len(gain), 1), gain[:, None].repeat(1, 2))
