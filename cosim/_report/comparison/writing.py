"""Writing a comparison: one page, its JSON twin, and its tables as CSV."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cosim._report.comparison import panels
from cosim._report.comparison.experiment import Experiment
from cosim._report.page import figure, render
from cosim._report.record import FORMAT, provenance, record_bytes, without_nan
from cosim._report.result import in_frame
from cosim._report.writing import campaign_summary
from neuralpi.analysis import CAVEAT
from neuralpi.common.files import head, refuse_foreign
from neuralpi.common.tables import text_cell
from neuralpi.common.transaction import replace_together
from neuralpi.runs.folder import CONTROLLER_ONNX, PLANT_FMU
from neuralpi.runs.lock import settle
from neuralpi.runs.results import is_our_page, is_our_record
from neuralpi.study.schema import Study
from neuralpi.systems.signals import signals_of


@dataclass(frozen=True, eq=False)
class Comparison:
    """The paper's controllers side by side."""

    path: Path
    """`comparison.html`. Each controller's run folder lies beside it."""
    table: pd.DataFrame = field(repr=False)
    """`comparison.csv`: a row per controller, measured against the linear one."""
    edge_table: pd.DataFrame | None = field(repr=False)
    """`edge_feedback.csv`: a row per edge function, measured against tanh. Platoons only."""

    def __str__(self) -> str:
        tables = [self.table] + ([] if self.edge_table is None else [self.edge_table])
        return "\n\n".join(_as_text(table) for table in tables)

    def _repr_html_(self) -> str:
        return in_frame(self.path.read_text(encoding="utf-8"))


def write_comparison(
    folder: Path, study: Study, nodes: int, controllers: Experiment, edges: Experiment | None
) -> Comparison:
    signals = signals_of(study, nodes)
    with np.errstate(all="ignore"):  # a diverged loop overflows, and is drawn as far as it goes
        table, edge_table = controllers.table(), edges.table() if edges else None
        record = {
            "format": FORMAT,
            "name": study.name,
            "confidence": 0.95,
            "controllers": _section(controllers, table),
            "edge_feedback": _section(edges, edge_table) if edges else None,
            "guarantees_caveat": CAVEAT,
            "provenance": provenance(study.seed, _files(controllers, edges)),
        }
        page = render(
            "comparison.html",
            record=record,
            description=campaign_summary(study, int(table["scenarios"].max()), nodes),
            costs=panels.cost_panel(controllers, table),
            scenario=panels.scenario_sentence(controllers),
            responses=panels.response_panels(controllers, signals),
            edge_panels=panels.edge_panels(edges, edge_table, signals) if edges else [],
        )
    tables = {"comparison.csv": table, "edge_feedback.csv": edge_table}
    contents = {
        "comparison.json": record_bytes(record),
        "comparison.html": page.encode(errors="replace"),
    }
    contents |= {name: _csv(one) for name, one in tables.items() if one is not None}
    refuse_foreign_comparison(folder)
    replace_together(folder, contents)
    return Comparison(folder / "comparison.html", table, edge_table)


def _as_text(table: pd.DataFrame) -> str:
    def amounts(name: str, scale: int = 1, digits: int = 4, sign: str = "") -> list[str]:
        texts = []
        for value, high in scale * table[[name, f"{name}_high"]].to_numpy():
            reach = f" ± {figure(high - value, 2)}{sign}" if high > value else ""
            texts.append("–" if np.isnan(value) else f"{figure(value, digits)}{sign}{reach}")
        return texts

    columns = {
        "transient cost": amounts("transient_cost"),
        "change": amounts("transient_change", 100, 3, "%"),
    }
    if "steady_excess" in table:
        columns["steady, above optimum"] = amounts("steady_excess", 100, 3, "%")
    columns["validation"] = [
        ("passed" if row.passed else f"failed: {row.failed_checks}")
        + ("" if row.structured else " (no guarantee)")
        for row in table.itertuples()
    ]
    cells = [["", *table.index], *([heading, *texts] for heading, texts in columns.items())]
    padded = [[text.ljust(max(map(len, texts))) for text in texts] for texts in cells]
    return "\n".join("  ".join(row).rstrip() for row in zip(*padded, strict=True))


def _section(experiment: Experiment, table: pd.DataFrame) -> dict[str, Any]:
    rows = table.reset_index().to_dict("records")
    for row, one in zip(rows, experiment.contenders, strict=True):
        row["run"] = one.run.path.name
        statuses = one.report.guarantees["status"].items()
        row["failed_guarantees"] = [name for name, status in statuses if status == "fails"]
    trace = experiment.reference.trace
    return {
        "reference": experiment.reference.name,
        "traced_scenario": int(trace.number) if trace else None,
        "rows": without_nan(rows),
    }


def _files(controllers: Experiment, edges: Experiment | None) -> dict[str, Path]:
    contenders = controllers.contenders + (edges.contenders if edges else [])
    files = {"plant": controllers.reference.run.path / PLANT_FMU}
    return files | {one.name: one.run.path / CONTROLLER_ONNX for one in contenders}


def _csv(table: pd.DataFrame) -> bytes:
    text = table.assign(note=table["note"].map(text_cell)).to_csv(lineterminator="\n")
    return text.encode(errors="replace")


def refuse_foreign_comparison(folder: Path) -> None:
    def is_our_table(file: Path) -> bool:
        return head(file).startswith(b"controller,structured,")

    settle(folder)
    refuse_foreign(folder / "comparison.json", is_our_record)
    refuse_foreign(folder / "comparison.html", is_our_page)
    for name in ("comparison.csv", "edge_feedback.csv"):
        refuse_foreign(folder / name, is_our_table)
