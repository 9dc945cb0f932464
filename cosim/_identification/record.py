"""What the report says of a fitted model."""

from typing import Any

import numpy as np

from cosim._identification.bank import Bank
from cosim._identification.bench import Bench
from cosim._identification.comparison import Comparison, costs
from cosim._identification.fitting import LocalFit
from neuralpi.study.schema import Study

POOR = 0.1
"""The error in closed loop above which a fit is called poor."""
_POINTS = 400
_SLOW = 0.02
"""A mode counts as an integrator if it changes by less than this while the holding loop settles."""


def of_fit(bank: Bank, bench: Bench) -> dict[str, Any]:
    plant, fits, first = bank.plant, bank.fits, bank.plant.models[0]
    return {
        "models": len(fits),
        "order": plant.order,
        "dead_time": max(int(model.delays.max()) for model in plant.models) * plant.sample_time,
        "correction_terms": len(plant.terms),
        "from_derivatives": any(fit.linear.from_derivatives for fit in fits),
        "open_loop": _open_loop(fits[0]),
        "action_at_rest": first.input_rest[: plant.nodes].tolist(),
        "runs": bench.runs,
        "simulated_time": bench.samples * plant.sample_time,
        "small_signal_error": max(fit.linear.error for fit in fits),
        "held_out_error": float(bank.errors.max()),
        "gain_error": plant.gain_error,
        "tightening": dict(plant.tightening),
    }


def of_comparison(study: Study, comparison: Comparison) -> dict[str, Any]:
    both = [
        costs(study.cost, comparison.experiments, x) for x in (comparison.fmu, comparison.model)
    ]
    counted = np.isfinite(both).all(axis=0)
    on_fmu, on_model = (float(x[counted].mean()) if counted.any() else None for x in both)
    return {
        "scenarios": len(comparison.chosen),
        "error": float(comparison.errors().max()),
        "peak_error": comparison.peak_error(),
        "cost_on_fmu": on_fmu,
        "cost_on_model": on_model,
        "unforeseen": int(comparison.unforeseen(study.validation.max_final_error).sum()),
    }


def worst_run(study: Study, comparison: Comparison) -> dict[str, Any]:
    """The output that differs most, in the scenario that does, for as long as it moves."""
    lane = comparison.worst_lane()
    length = max(int(min(x.lengths[lane] for x in (comparison.fmu, comparison.model))), 1)
    fmu, model = (np.nan_to_num(x.y[:length, lane]) for x in (comparison.fmu, comparison.model))
    node = int(np.abs(fmu - model).max(axis=0).argmax())
    motion = np.abs(fmu[:, node] - fmu[-1, node]) + np.abs(fmu - model)[:, node]
    length = min(length, int(1.3 * np.flatnonzero(motion >= 0.01 * motion.max())[-1]) + 10)
    shown = np.unique(np.linspace(0, length - 1, _POINTS).round().astype(int))
    return {
        "node": node + 1,
        "time": (shown * study.controller.sample_time).tolist(),
        "fmu": fmu[shown, node].tolist(),
        "model": model[shown, node].tolist(),
    }


def poor_fit(record: dict[str, Any]) -> str:
    """Empty if it is not."""
    last, faults = record["comparisons"][-1], []
    if last["error"] > POOR:
        faults.append(f"its closed loop differs from the FMU's by {last['error']:.0%}")
    if count := last["unforeseen"]:
        faults.append(
            f"{count} of {last['scenarios']} scenarios come to rest on it and not on the FMU"
        )
    if not faults:
        return ""
    return (
        f"The fitted model is poor: {', and '.join(faults)}. The controller may be far from the "
        "best, and its margins are not to be trusted. The checks, which run on the FMU, still hold."
    )


def _open_loop(fit: LocalFit) -> str:
    growth = (np.abs(fit.linear.poles()).max() - 1) * fit.hold.settling
    return "unstable" if growth > _SLOW else "integrating" if growth > -_SLOW else "stable"
