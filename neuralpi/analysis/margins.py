"""The sampled loop near an equilibrium: its spectral radius, and its delay and gain margins."""

from dataclasses import replace

import numpy as np

from neuralpi.analysis.equilibrium import Equilibrium
from neuralpi.common.arrays import Array
from neuralpi.systems.functions import Curve, FixedFunction, Function
from neuralpi.systems.law import ControlLaw
from neuralpi.systems.network import Network, NetworkState
from neuralpi.tracing.ops import NUMPY, NumpyOps

MOST_GAIN = 1024.0
_MOST_DELAY = 50
_MOST_DELAY_STATES = 500


class _SmallAngles(NumpyOps):
    def unary(self, name: str, x: Array) -> Array:
        return x if name == "sin" else super().unary(name, x)


class LinearLoop:
    """x' = A x + B u and u = C x, found by pushing unit vectors through the real step functions.

    x holds the outputs, the edges (as each node's lead on the first), s and the actuators.
    """

    def __init__(self, network: Network, law: ControlLaw, rest: Equilibrium) -> None:
        nodes = law.nodes
        plant = replace(
            network.sampled(law.sample_time),
            rest_output=0.0,
            supply=0.0,
            coupling=None if network.coupling is None else network.coupling * np.cos(rest.eta),
        )
        lagged = nodes if network.lag.any() else 0
        sizes = np.cumsum([nodes, nodes - 1, nodes, lagged])
        y, lead, s, actuator, u = np.split(np.eye(sizes[-1] + nodes), sizes, axis=1)
        eta = NUMPY.differences(network.graph, np.pad(lead, ((0, 0), (1, 0))))
        state, action = _tangent_law(law, rest).step(
            NUMPY, {"s": s}, {"y": y, "y_ref": 0.0, "eta": eta}
        )
        after = plant.step(_SmallAngles(), NetworkState(y, eta, actuator), u, 0.0)
        travel = plant.half_drift * (y + after.y)
        lead = lead + travel[:, 1:] - travel[:, :1]
        step = np.hstack([after.y, lead, state["s"], after.actuator[:, :lagged]]).T
        self._a, self._b = step[:, : sizes[-1]], step[:, sizes[-1] :]
        self._c = action["u"].T[:, : sizes[-1]]
        # Without consensus the equilibria form a family, along which nothing needs to decay.
        self._neutral_modes = 0 if law.consensus else nodes - 1

    def spectral_radius(self, gain: float = 1.0, delay: int = 0) -> float:
        """The loop is linear, so a late action stands for late measurements."""
        states, nodes = self._b.shape
        if delay:
            step = np.zeros((states + delay * nodes,) * 2)
            step[:states, :states], step[:states, -nodes:] = self._a, self._b
            step[states : states + nodes, :states] = gain * self._c
            step[states + nodes :, states:-nodes] = np.eye((delay - 1) * nodes)
        else:
            step = self._a + gain * self._b @ self._c
        modes = np.linalg.eigvals(step)
        return float(np.abs(modes[np.argsort(np.abs(modes - 1))[self._neutral_modes :]]).max())

    @property
    def longest_delay_tried(self) -> int:
        return max(1, min(_MOST_DELAY, _MOST_DELAY_STATES // self._b.shape[1]))

    def delay_margin(self, at_most: int) -> int:
        """The most samples of delay up to which the loop is stable."""
        unstable = (d for d in range(1, at_most + 1) if self.spectral_radius(delay=d) >= 1)
        return next(unstable, at_most + 1) - 1

    def gain_margin(self, at_most: float = MOST_GAIN) -> float:
        """The factor on every action up to which the loop is stable, to within half a percent."""
        stable, unstable = 1.0, min(2.0, at_most)
        while self.spectral_radius(unstable) < 1:
            if unstable == at_most:
                return at_most
            stable, unstable = unstable, min(2 * unstable, at_most)
        while unstable > 1.005 * stable:
            middle = (stable + unstable) / 2
            stable, unstable = (
                (middle, unstable) if self.spectral_radius(middle) < 1 else (stable, middle)
            )
        return stable


def has_finite_slopes(law: ControlLaw) -> bool:
    return not law.consensus or law.consensus.phi != FixedFunction("cbrt")


def _tangent_law(law: ControlLaw, rest: Equilibrium) -> ControlLaw:
    consensus, feedback = law.consensus, law.edge_feedback
    if consensus:
        gain = consensus.gain * _slope(consensus.phi, np.zeros(consensus.links.edges))
        if power := consensus.power:
            level = (consensus.scale * rest.r)[0]
            gain = gain * power * (power - 1) * level ** (power - 2)
        consensus = replace(consensus, gain=gain, power=0, phi=FixedFunction("linear"))
    if feedback:
        psi = Curve.linear(_slope(feedback.psi, rest.eta - feedback.rest))
        feedback = replace(feedback, rest=0.0, psi=psi, limit=None)
    p = Curve.linear(_slope(law.p, np.zeros(law.nodes)))
    r = Curve.linear(_slope(law.r, rest.s))
    return replace(law, p=p, r=r, limit=None, consensus=consensus, edge_feedback=feedback)


def _slope(function: Function, x: Array) -> Array:
    """At a knot, such as that of p at zero, the steeper side counts."""
    h = 1e-7 * (1e-2 + np.abs(x))
    below, at, above = (function(NUMPY, x + side * h) for side in (-1, 0, 1))
    return np.maximum(at - below, above - at) / h
