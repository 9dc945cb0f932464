"""A few validation scenarios on the native model, for the checks that need a trajectory."""

from dataclasses import dataclass

import numpy as np

from neuralpi.analysis.equilibrium import Equilibrium, equilibrium
from neuralpi.common.arrays import Array
from neuralpi.scenarios.draws import first_sample_at, validation_scenarios
from neuralpi.study.schema import Study
from neuralpi.systems.law import ControlLaw
from neuralpi.systems.network import Network
from neuralpi.tracing.ops import NUMPY

_MOST_SAMPLES = 10_000
_SAMPLES_KEPT = 300


@dataclass(frozen=True, eq=False)
class NativeRun:
    """Evenly spaced samples from the load step on; arrays are [samples, nodes or edges]."""

    y: Array
    eta: Array
    s: Array
    rest: Equilibrium | None


def native_runs(study: Study, network: Network, law: ControlLaw, count: int) -> list[NativeRun]:
    scenarios = validation_scenarios(study, law.nodes, list(range(1, count + 1)))
    start = scenarios.load_sample if scenarios.load.any() else 0
    samples = min(first_sample_at(study.validation.duration, law.sample_time), _MOST_SAMPLES)
    stride = max(1, samples // _SAMPLES_KEPT)
    plant = network.sampled(law.sample_time)
    state = network.initial_state(count, scenarios.initial_output)
    s, kept = np.zeros_like(state.y), []
    with np.errstate(all="ignore"):  # an unstable loop is a finding, not a fault
        for sample in range(max(samples, start + 1) + 1):
            if sample >= start and (sample - start) % stride == 0:
                kept.append((state.y, state.eta, s))
            seen = {"y": state.y, "y_ref": law.setpoint, "eta": state.eta}
            after, actions = law.step(NUMPY, {"s": s}, seen)
            u, s = actions["u"], after["s"]
            state = plant.step(NUMPY, state, u, scenarios.load * (sample >= start))
        y, eta, states = (np.stack(signal, axis=1) for signal in zip(*kept, strict=True))
        return [
            NativeRun(y[i], eta[i], states[i], equilibrium(network, law, load, states[i, -1]))
            for i, load in enumerate(scenarios.load)
        ]
