"""The trainable controller: free parameters in, a `ControlLaw` of tensors out."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from neuralpi._arrays import Array
from neuralpi._law import Consensus, ControlLaw, untrained_law
from neuralpi._scenarios import random_stream
from neuralpi._study.schema import Study
from neuralpi._training.bounds import Slopes
from neuralpi._training.networks import Dense, Gains, MonotoneNetwork, bounded_exp
from neuralpi._training.spans import Spans
from neuralpi._training.tensors import to_torch

CONSENSUS_STEP = 0.9
"""The most of the way to its neighbours' messages that a node's own may move in a sample."""


class Controller(nn.Module):
    """It is linear at first; `bend` turns its gains into the study's kind of network.

    Parameters are float64 and on the CPU wherever rollouts run, so any device can resume.
    """

    cap_p: Tensor
    cap_r: Tensor
    cap_psi: Tensor
    link_start: Tensor
    message_slope: Tensor
    """The greatest slope of a message against k r."""

    def __init__(self, study: Study, nodes: int, caps: Slopes, start: Slopes) -> None:
        super().__init__()
        self.study, keys = study, study.controller
        self.fixed = to_torch(untrained_law(study, nodes))
        learned = ["p", "r"] * (keys.kind != "none" and keys.kp is None)
        learned += ["psi"] * (keys.edge_feedback == "learned")
        self.functions = nn.ModuleDict({f: Gains(torch.tensor(getattr(start, f))) for f in learned})
        for name in ("p", "r", "psi"):
            self.register_buffer(f"cap_{name}", torch.tensor(getattr(caps, name)))
        self.register_buffer("message_slope", torch.ones((), dtype=torch.float64))
        self.link_level = None
        if (consensus := self.fixed.consensus) and "r" in learned:
            self.register_buffer("link_start", _first_link_gains(consensus, to_torch(start)))
            self.link_level = nn.Parameter(torch.zeros_like(self.link_start))

    @classmethod
    def restored(
        cls, study: Study, nodes: int, state: Mapping[str, Array], bent: bool
    ) -> "Controller":
        ones = np.ones(nodes), np.ones(nodes), np.ones(nodes - 1)
        controller = cls(study, nodes, Slopes(*ones), Slopes(*ones))
        if bent:
            controller.bend(Spans(*ones))
        controller.load_state_dict({name: torch.tensor(array) for name, array in state.items()})
        return controller

    def expect_level(self, level: float) -> None:
        """Marginal costs steepen with k r, so their gains suit levels of up to a few times this."""
        if (consensus := self.fixed.consensus) and (power := consensus.power):
            self.message_slope.fill_(power * (power - 1) * (4 * level or 1.0) ** (power - 2))

    def bend(self, spans: Spans) -> None:
        keys, random = self.study.controller, random_stream(self.study.seed, "weights")
        for name, gains in self.functions.items():
            assert isinstance(gains, Gains)
            span = torch.tensor(getattr(spans, name))
            if keys.kind == "dense":
                slope = gains(getattr(self, f"cap_{name}")).slopes[:, 0].detach()
                self.functions[name] = Dense(span, slope * span, keys.units, random)
            else:
                self.functions[name] = MonotoneNetwork(gains, span, keys.units)

    def forward(self) -> ControlLaw:
        law, cap_r = self.fixed, self.cap_r
        if law.consensus and self.link_level is not None:
            gain = self.link_start * bounded_exp(self.link_level, 8.0)
            law = replace(law, consensus=replace(law.consensus, gain=gain / self.message_slope))
            # Each new message is then a weighted mean of old ones, so consensus cannot diverge.
            pace = law.sample_time * law.consensus.scale**2 * _at_nodes(law.consensus, gain)
            cap_r = torch.minimum(cap_r, CONSENSUS_STEP / pace)
        if "p" in self.functions:
            law = replace(law, p=self.functions["p"](self.cap_p), r=self.functions["r"](cap_r))
        if law.edge_feedback and "psi" in self.functions:
            psi = self.functions["psi"](self.cap_psi)
            law = replace(law, edge_feedback=replace(law.edge_feedback, psi=psi))
        return law


def _at_nodes(consensus: Consensus, values: Tensor) -> Tensor:
    links = consensus.links
    return (
        values.new_zeros(links.nodes)
        .index_add(0, links.heads, values)
        .index_add(0, links.tails, values)
    )


def _first_link_gains(consensus: Consensus, start: Slopes) -> Tensor:
    """Gains with which messages agree about as quickly as the integrators remove an error."""
    degree = _at_nodes(consensus, torch.ones_like(consensus.gain))
    gain = 2 / (consensus.scale**2 * start.p * degree)
    return torch.minimum(gain[consensus.links.heads], gain[consensus.links.tails])
