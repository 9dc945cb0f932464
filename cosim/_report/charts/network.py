"""The network, coloured by each node's worst deviation, and the nodes ranked by it."""

from typing import Any

import numpy as np
from scipy.sparse import coo_array, csgraph

from cosim._report.charts.parts import (
    COLOURS,
    FAINT,
    INK,
    Axis,
    Chart,
    Panel,
    Series,
    categories,
    line,
    numbers,
    plain,
    short,
)
from cosim._verdict import Findings
from neuralpi.common.arrays import Array
from neuralpi.common.graphs import Graph
from neuralpi.study.schema import Study
from neuralpi.systems.offers import Lines
from neuralpi.systems.plants import native_model

_LABELLED = 24
_RANKED = 12
_EDGES_PER_NODE = 2
_PIVOTS = 40


def network_panel(study: Study, findings: Findings) -> Panel | None:
    deviation, signals = findings.node_deviation, findings.signals
    if len(deviation) < 2 or not np.isfinite(deviation).any():
        return None
    axis = Axis("worst deviation", signals.output_unit)
    names = list(signals.node_names)
    return Panel(
        "Network",
        [_map(study, names, deviation, axis), _ranking(names, deviation, axis)],
        "Each node's largest distance from the set point in any scenario.",
    )


def _map(study: Study, names: list[str], deviation: Array, axis: Axis) -> Chart:
    count = len(names)
    physical, caption = _physical_edges(study, count)
    pairs = study.controller.communication if study.controller.design == 2 else None
    links = Graph.from_pairs(count, (pairs or [])[: 4 * _EDGES_PER_NODE * count])
    few = count <= _LABELLED
    places = _ring(count) if few or not physical.edges else _spread(physical)
    series = [
        _edges(label, graph, places, colour, dash)
        for label, graph, colour, dash in (
            ("communication link", links, FAINT, "dot"),
            ("physical coupling", physical, COLOURS[6] if few else FAINT, "solid"),
        )
        if graph.edges and (few or graph is physical or not physical.edges)
    ]
    series.append(_nodes(names, places, deviation, axis, few))
    hidden: dict[str, Any] = {"visible": False}
    layout = {
        "xaxis": hidden | ({"range": [-2, 2]} if few else {}),
        "yaxis": hidden | ({"range": [-1.15, 1.15]} if few else {}),
        "margin": {"l": 0, "r": 0, "t": 36, "b": 0},
    }
    return Chart("Map", series, layout, f"Positions are schematic. {caption}")


def _physical_edges(study: Study, count: int) -> tuple[Graph, str]:
    model = native_model(study)
    if not (model and (graph := model.graph)):
        return Graph.from_pairs(count, []), "The plant's own couplings are not known."
    if not isinstance(model, Lines):
        return graph, ""
    # A reduced grid joins every pair of machines, which would draw as a blot.
    rank = np.argsort(np.argsort(-np.abs(model.strengths), kind="stable")) + 1
    ranks = coo_array((rank, (graph.heads, graph.tails)), shape=(count, count))
    tree = csgraph.minimum_spanning_tree(_with_small_indices(ranks)).data
    kept = (rank <= _EDGES_PER_NODE * count) | np.isin(rank, tree)
    caption = f"Of {len(kept):,} couplings, {kept.sum():,} of the strongest are drawn."
    return Graph(count, graph.heads[kept], graph.tails[kept]), "" if kept.all() else caption


def _with_small_indices(matrix: Any) -> Any:
    """Older SciPy releases want 32-bit indices in their graph routines."""
    matrix = matrix.tocsr()
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return matrix


def _ring(count: int) -> Array:
    """Down the right side and up the left, a row apart, so that labels never meet."""
    right = (count + 1) // 2
    rows = np.linspace(1, -1, right) if right > 1 else np.zeros(1)
    y = np.concatenate([rows, rows[::-1][2 * right - count :]])
    return np.stack([np.where(np.arange(count) < right, 1, -1) * np.sqrt(1 - 0.85 * y**2), y], 1)


def _spread(graph: Graph) -> Array:
    """Pivot scaling: places whose distances follow the number of edges between the nodes."""
    if graph.edges == graph.nodes - 1 and (graph.tails == graph.heads + 1).all():
        return _ring(graph.nodes)  # a chain would collapse to a line
    shape = (graph.nodes, graph.nodes)
    joined = coo_array((np.ones(graph.edges), (graph.heads, graph.tails)), shape=shape)
    pivots = np.unique(np.linspace(0, graph.nodes - 1, _PIVOTS).astype(int))
    hops = csgraph.dijkstra(_with_small_indices(joined), directed=False, indices=pivots).T
    squares = hops**2 - (hops**2).mean(axis=0)
    places = np.linalg.svd(squares - squares.mean(axis=1)[:, None], full_matrices=False)[0][:, :2]
    # Leaves of one node are equally far from all others, and would hide each other.
    turn = np.arange(graph.nodes) * np.pi * (3 - np.sqrt(5))
    return places / np.abs(places).max() + 0.04 * np.stack([np.cos(turn), np.sin(turn)], axis=1)


def _edges(label: str, graph: Graph, places: Array, colour: str, dash: str) -> Series:
    breaks = np.full((graph.edges, 2), np.nan)
    path = np.stack([places[graph.heads], places[graph.tails], breaks], axis=1).reshape(-1, 2)
    x, y = path.round(3).T
    return line(label, x, y, colour, dash, 1) | {"hoverinfo": "skip"}


def _nodes(names: list[str], places: Array, deviation: Array, axis: Axis, few: bool) -> Series:
    colour_bar = {"title": axis.layout()["title"] | {"side": "right"}, "thickness": 10, "len": 0.9}
    return {
        "type": "scatter",
        "mode": "markers+text" if few else "markers",
        "x": numbers(places[:, 0].round(3)),
        "y": numbers(places[:, 1].round(3)),
        "text": [short(name) for name in names],
        "hovertext": [plain(name) for name in names],
        "textposition": ["middle right" if x > 0 else "middle left" for x in places[:, 0]],
        "textfont": {"size": 11},
        "hovertemplate": f"%{{hovertext}}: {axis.hover('marker.color')}<extra></extra>",
        "marker": {
            "size": 16 if few else 7,
            "color": numbers(deviation),
            "colorscale": "Cividis",
            "reversescale": True,
            "colorbar": colour_bar | {"outlinewidth": 0, "exponentformat": "e"},
            "line": {"color": INK, "width": 0.5},
        },
    }


def _ranking(names: list[str], deviation: Array, axis: Axis) -> Chart:
    ranked = np.argsort(-np.nan_to_num(deviation), kind="stable")[:_RANKED]
    bars = {
        "type": "bar",
        "orientation": "h",
        "x": numbers(deviation[ranked]),
        "hovertext": [plain(names[node]) for node in ranked],
        "hovertemplate": f"%{{hovertext}}: {axis.hover('x')}<extra></extra>",
        "marker": {"color": COLOURS[0]},
    }
    labels = [names[node] for node in ranked]
    title = "Nodes" if len(ranked) == len(names) else f"The worst {_RANKED} of {len(names):,} nodes"
    return Chart(title, [bars], {"xaxis": axis.layout(), "yaxis": categories(labels)})
