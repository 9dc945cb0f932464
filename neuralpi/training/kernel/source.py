"""A program as C: each stage, its adjoint, and the layout of their memory."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from neuralpi.tracing.derivatives import TABLE_GRADIENTS, vjp
from neuralpi.tracing.ops import Signal
from neuralpi.tracing.symbols import Symbol, as_symbol, input_symbol
from neuralpi.tracing.trace import Trace, in_order, rewrite, substitute, with_args
from neuralpi.training.kernel.memory import Memory, Place
from neuralpi.training.kernel.statements import Function, Store
from neuralpi.training.program import LOSS, Program, upstream

_SLOPES, _INTERCEPTS = 1, 2
_LOSS_WEIGHT = ("scenario", "weight of the loss")
_Outputs = dict[Any, Symbol]


class Source:
    """Results are keyed ("state", name), ("adjoint", name), ("result", name) or ("weight", …)."""

    def __init__(self, program: Program) -> None:
        self.memory, self._program = Memory(), program
        self._adjoints = upstream(Trace({LOSS: program.finish.outputs[LOSS]}), program.stages)
        self._tables: dict[Any, Symbol] = {}
        stages = [self._with_adjoint(stage) for stage in program.stages]
        finish = self._finish()
        self.taped = _read_states(backward for _, backward in stages)
        self.carried = [name for name in program.states if name not in self.taped]
        self._lay_out()
        stages = [self._through_the_tape(*stage) for stage in stages]
        self._places |= self._pieces(finish)
        self._frame = self.memory.size("frame")
        functions = {"finish": finish}
        for k, (forward, backward) in enumerate(stages):
            functions |= {f"forward_{k}": forward, f"backward_{k}": backward}
        texts = [self._function(name, outputs) for name, outputs in functions.items()]
        self.text = "\n".join(['#include "context.h"\n', *texts, self._ending(len(stages))])

    def _with_adjoint(self, stage: Trace) -> tuple[_Outputs, _Outputs]:
        seeds: dict[Symbol, Signal] = {}
        for (_, name), node in stage.outputs.items():
            if name in self._adjoints:
                seeds[node] = seeds.get(node, 0.0) + input_symbol(("adjoint", name), node.width)
        both = self._lowered(stage.outputs | self._gradients(stage, seeds))
        forward = {key: both.pop(key) for key in stage.outputs}
        return forward, both

    def _finish(self) -> _Outputs:
        finish = self._program.finish
        gradients = self._gradients(finish, {finish.outputs[LOSS]: input_symbol(_LOSS_WEIGHT, 1)})
        return self._lowered({("result", k): x for k, x in finish.outputs.items()} | gradients)

    def _gradients(self, trace: Trace, seeds: Mapping[Symbol, Signal]) -> dict[Any, Signal]:
        wrt = {node: key for key, node in trace.inputs.items() if key[0] in ("state", "weight")}
        found: dict[Any, Signal] = {
            ("adjoint", name): np.zeros(self._program.states[name]) for name in self._adjoints
        }
        for node, terms in vjp(seeds, wrt).items():
            kind, name = wrt[node]
            if kind == "weight":
                found |= {("weight", name, k): term for k, term in enumerate(terms)}
            else:
                found["adjoint", name] = terms[0]
        return found

    def _lowered(self, outputs: Mapping[Any, Signal]) -> _Outputs:
        """Curves as the runtime's three calls: a search, a pick from a run, and their gradient."""

        def rule(node: Symbol, args: tuple[Symbol, ...]) -> Symbol:
            if node.op not in ("curve", "slope", "curve_gradient"):
                return with_args(node, args)
            x, table = _in_vectors(args[0]), self._tables.setdefault(args[1].data, args[1])
            piece = Symbol("piece", (table, x), node.shape)
            if node.op == "curve_gradient":
                return Symbol(node.op, (table, piece, x, _in_vectors(args[2])), node.shape)
            slope, intercept = (
                Symbol("pick", (table, piece), node.shape, run) for run in (_SLOPES, _INTERCEPTS)
            )
            return slope if node.op == "slope" else slope * args[0] + intercept

        return Trace(rewrite({key: as_symbol(x) for key, x in outputs.items()}, rule)).outputs

    def _lay_out(self) -> None:
        program, reserve = self._program, self.memory.reserve
        self._places: dict[Any, Place] = {}
        for name in (*self.taped, *self.carried):
            width = program.states[name]
            self._places["state", name] = reserve("frame" if name in self.taped else "carry", width)
            reserve("scenario", width)
        self._taped_size = self.memory.size("frame")
        for name in self._adjoints:
            self._places["adjoint", name] = reserve("adjoint", program.states[name])
        for key, node in program.per_scenario.outputs.items():
            if key[0] == "scenario":
                self._places[key] = reserve("scenario", node.width)
        self._places[_LOSS_WEIGHT] = reserve("scenario", 1)
        for key, node in program.per_sample.outputs.items():
            self._places[key] = reserve("row", node.width)
        for name, node in program.finish.outputs.items():
            self._places["result", name] = reserve("results", node.width)
        for name, shape in program.weights.items():
            self._places["weight", name] = reserve("weights", math.prod(shape))
            reserve("sums", math.prod(shape))

    def _pieces(self, outputs: _Outputs) -> dict[Symbol, Place]:
        """Two rows of pieces share a vector."""
        searches = [node for node in in_order(outputs.values()) if node.op == "piece"]
        return {node: self.memory.reserve("frame", (node.width + 1) // 2) for node in searches}

    def _through_the_tape(self, forward: _Outputs, backward: _Outputs) -> tuple[_Outputs, _Outputs]:
        """The adjoint reads the pieces that were found, and the new states, off the tape."""
        pieces, known = self._pieces(forward), {}
        self._places |= pieces
        for node, place in pieces.items():
            known[node] = input_symbol(("piece", place.offset), node.width)
            self._places["piece", place.offset] = place
        for (_, name), node in forward.items():
            if name in self.taped and node.args:
                known[node] = input_symbol(("next", name), node.width)
        return forward, substitute(backward, known)

    def _function(self, name: str, outputs: _Outputs) -> str:
        places, stores = dict(self._places), []
        for state in self._program.states:
            array, offset = places["state", state]
            is_taped = array == "frame"
            after = Place(array, offset + self._frame) if is_taped else Place("carry_next", offset)
            places["next", state] = after
        for (kind, key, *_), node in outputs.items():
            if kind == "state":
                stores.append(Store(node, places["next", key]))
            elif kind == "adjoint":
                stores.append(Store(node, Place("adjoint_next", places[kind, key].offset)))
            elif kind == "result":
                stores.append(Store(node, places[kind, key]))
            elif node.op == TABLE_GRADIENTS[0]:
                stores.append(Store(node, None))
            else:
                stores.append(Store(node, Place("sums", places[kind, key].offset), adds=True))
        return Function(self.memory, places, stores).text(name)

    def _ending(self, stages: int) -> str:
        size = self.memory.size
        closes = "".join(
            f"    c->close_gradient(c, c->tables + {number}, c->{place.pointer});\n"
            for number, place in self.memory.table_sums
        )
        arrays = (
            "frame",
            "carry",
            "scenario",
            "adjoint",
            "work",
            "sums",
            "weights",
            "results",
            "row",
        )
        sizes = ", ".join(map(str, [self._taped_size, *map(size, arrays), stages]))
        forward, backward = (
            ", ".join(f"{way}_{k}" for k in range(stages)) for way in ("forward", "backward")
        )
        return (
            f"STAGE close_all(const Context *c) {{\n{closes}}}\n\n"
            f"EXPORTED const Program program = "
            f"{{{sizes}, {{{forward}}}, {{{backward}}}, finish, close_all}};\n"
        )


def _in_vectors(x: Symbol) -> Symbol:
    """The runtime takes arrays of vectors, and what all scenarios share is an array of reals."""
    is_real = x.op == "constant" or (x.op == "input" and x.data[0] in ("weight", "sample"))
    return Symbol("broadcast", (x,), x.shape) if is_real else x


def _read_states(functions: Iterable[_Outputs]) -> list[str]:
    """Those that are needed apart from finding a piece, since pieces are on the tape."""
    names: dict[str, None] = {}
    for outputs in functions:
        nodes = in_order(outputs.values())
        blanks = {node: input_symbol(("piece",), 1) for node in nodes if node.op == "piece"}
        for node in in_order(substitute(outputs, blanks).values()):
            if node.op == "input" and node.data[0] == "state":
                names[node.data[1]] = None
    return list(names)
