"""The trainable controller: free parameters in, a `ControlLaw` of tensors out."""

import copy
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from neuralpi.common.arrays import Array
from neuralpi.scenarios.draws import random_stream
from neuralpi.study.schema import Study
from neuralpi.systems.functions import Curve, Function
from neuralpi.systems.law import Consensus, ControlLaw, Derivative, SetpointFilter
from neuralpi.systems.untrained import untrained_law
from neuralpi.training.bounds import Bounds
from neuralpi.training.networks import Dense, Gains, Lag, MonotoneNetwork, bounded_exp, secant_gains
from neuralpi.training.spans import Spans

PARAMETRISATION = 1
"""Raise it when the same free parameters come to give another law: old runs then still export."""
CONSENSUS_STEP = 0.9
"""The most of the way to its neighbours' messages that a node's own may move in a sample."""
FLOORS = {"p": 0.01, "r": 0.05, "psi": 0.3, "q": 0.01}
"""Of the first slope. A nearly flat piece of r or ψ lowers J, but the loop creeps along it."""
_LEAD = 2.0
"""The phase lead of a derivative term lets p be this many times as steep."""
_Q_CAP = 10.0
"""Times the cap of p."""


class Controller(nn.Module):
    """It is linear at first; `bend` turns its gains into the study's kind of network.

    Parameters are float64 and on the CPU wherever rollouts run, so any device can resume.
    """

    p_cap: Tensor
    r_cap: Tensor
    damping: Tensor
    latency: Tensor
    link_start: Tensor
    message_slope: Tensor
    """The greatest slope of a message against k r."""

    def __init__(self, study: Study, bounds: Bounds) -> None:
        super().__init__()
        self.study, config = study, study.controller
        self.fixed = untrained_law(study, len(bounds.p_cap))
        for name in ("p_cap", "r_cap", "damping", "latency"):
            self.register_buffer(name, torch.tensor(getattr(bounds, name)))
        self.register_buffer("message_slope", torch.ones((), dtype=torch.float64))
        self.functions, self.lags = nn.ModuleDict(), nn.ModuleDict()
        self.link_level = None
        kp, ki = torch.tensor(bounds.p_start), torch.tensor(bounds.r_start)
        if config.kind != "none" and config.kp is None:
            share = torch.ones_like(kp)
            if consensus := self.fixed.consensus:
                # Dear nodes end with a small action, and must not hold back the cheap ones.
                scale = torch.tensor(consensus.scale)
                share = (scale.median() / scale).clamp(max=1)
                self.register_buffer("link_start", _first_link_gains(consensus, kp * share))
                self.link_level = nn.Parameter(torch.zeros_like(self.link_start))
            self.functions["p"] = Gains(kp, FLOORS["p"])
            if self.fixed.integrates:
                self.functions["r"] = Gains(ki * share, FLOORS["r"])
            if self.fixed.derivative:
                self.p_cap, self.r_cap = _LEAD * self.p_cap, _LEAD * self.r_cap
                self.functions["q"] = Gains(kp, FLOORS["q"])
                if config.derivative_time is None:
                    self.lags["q"] = Lag(self.latency / config.sample_time)
            if self.fixed.setpoint_filter and not isinstance(config.setpoint_filter, float):
                # A lag of kp / ki cancels the zero that makes a PI controller overshoot.
                self.lags["setpoint"] = Lag(kp / ki / config.sample_time / 2)
                self.direct_level = nn.Parameter(torch.zeros_like(kp))
        if config.edge_feedback == "learned":
            cap = self._psi_cap(
                self.functions["p"](self.p_cap) if self.functions else self.fixed.p
            ).detach()
            start = torch.minimum(cap / 4, torch.minimum(ki[:-1], ki[1:]))
            self.functions["psi"] = Gains(start, FLOORS["psi"])

    @classmethod
    def restored(
        cls, study: Study, nodes: int, state: Mapping[str, Array], bent: bool
    ) -> "Controller":
        ones = np.ones(nodes)
        controller = cls(study, Bounds(*[ones] * len(fields(Bounds))))
        if bent:
            controller.bend(Spans(ones, ones, ones[1:]))
        controller.load_state_dict({name: torch.tensor(array) for name, array in state.items()})
        return controller

    def expect_level(self, level: float) -> None:
        """Marginal costs steepen with k r, so their gains suit levels of up to a few times this."""
        if (consensus := self.fixed.consensus) and (power := consensus.power):
            self.message_slope.fill_(power * (power - 1) * (4 * level or 1.0) ** (power - 2))

    def bend(self, spans: Spans) -> None:
        config, random = self.study.controller, random_stream(self.study.seed, "weights")
        with torch.no_grad():
            law = self()
        lines: dict[str, Any] = {
            "p": law.p,
            "r": law.r,
            "psi": getattr(law.edge_feedback, "psi", None),
            "q": getattr(law.derivative, "q", None),
        }
        for name, gains in self.functions.items():
            assert isinstance(gains, Gains)
            span = torch.tensor(getattr(spans, "p" if name == "q" else name))
            if config.kind == "dense":
                self.functions[name] = Dense(lines[name].slopes[:, 0], span, config.units, random)
            else:
                self.functions[name] = MonotoneNetwork(gains, span, config.units)

    def as_at_first(self) -> ControlLaw | None:
        """The law before any training. Dense networks do not remember it."""
        first = copy.deepcopy(self).requires_grad_(False)
        for parameter in first.parameters():
            parameter.zero_()
        first.message_slope.fill_(1.0)
        return first() if all(isinstance(x, Gains) for x in first.functions.values()) else None

    def forward(self) -> ControlLaw:
        law, r_cap = self.fixed, self.r_cap
        if (consensus := law.consensus) and self.link_level is not None:
            gain = self.link_start * bounded_exp(self.link_level, 8.0)
            law = replace(law, consensus=replace(consensus, gain=gain / self.message_slope))
            # Each new message is then a weighted mean of old ones, so consensus cannot diverge.
            pace = law.sample_time * _stiffness(consensus, gain)
            r_cap = torch.minimum(r_cap, CONSENSUS_STEP / pace)
        caps = {"p": self.p_cap, "r": r_cap}
        law = replace(law, **{k: self.functions[k](caps[k]) for k in caps if k in self.functions})
        if law.derivative and "q" in self.functions:
            pace = self.lags["q"]() if "q" in self.lags else law.derivative.pace
            q = self.functions["q"](_Q_CAP * self.p_cap)
            law = replace(law, derivative=Derivative(q, pace))
        if "setpoint" in self.lags:
            shaping = SetpointFilter(self.direct_level.sigmoid(), self.lags["setpoint"]())
            law = replace(law, setpoint_filter=shaping)
        if law.edge_feedback and "psi" in self.functions:
            psi = self.functions["psi"](self._psi_cap(law.p))
            law = replace(law, edge_feedback=replace(law.edge_feedback, psi=psi))
        return law

    def _psi_cap(self, p: Function) -> Tensor:
        """About the stiffest late spring that damping and p can hold, at any size of swing."""
        brake = self.damping
        if isinstance(p, Curve):
            brake = brake + least_gain(p).clamp(min=0)
        brake = brake / self.latency
        return (brake[:-1] + brake[1:]) / 4


def least_gain(curve: Curve) -> Tensor:
    """The least of f(x) / x on each side of zero, and of those two the mean."""
    below, above = secant_gains(curve).chunk(2, dim=1)
    return (below.amin(1) + above.amin(1)) / 2


def _stiffness(consensus: Consensus, gains: Tensor) -> Tensor:
    """k² times the sum of the gains of each node's links."""
    ends = torch.from_numpy(consensus.receivers)
    total = gains.new_zeros(consensus.links.nodes).index_add(0, ends, gains.repeat(2))
    return torch.from_numpy(consensus.scale**2) * total


def _first_link_gains(consensus: Consensus, kp: Tensor) -> Tensor:
    """Gains with which messages agree about as quickly as the integrators remove an error."""
    gain = 2 / (kp * _stiffness(consensus, kp.new_ones(consensus.links.edges)))
    return torch.minimum(gain[consensus.links.heads], gain[consensus.links.tails])
