"""Findings of any size and outcome, so that the page is tested without a long campaign."""

import base64
import gzip
import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd

from cosim._report import Report, write_report
from cosim._verdict import Band, Check, Findings, Trace
from neuralpi.runs.folder import writing_run
from neuralpi.systems.signals import Signals

GAINS = {"controller.kind": "linear", "controller.kp": 20, "controller.ki": 40}
SHORT_TRAINING = {"training.episodes": 10, "training.batch": 16, "training.settling_batch": 4}


def noisy_findings(study, nodes, scenarios=300, samples=3001, **changes):
    """White noise at every sample, which compresses worse than any real response."""
    random = np.random.default_rng(0)
    time = np.arange(samples) * study.controller.sample_time
    y, w, s = random.normal(size=(3, samples, nodes)) / 10
    y += study.controller.setpoint
    table = pd.DataFrame({"scenario": np.arange(1, scenarios + 1), "status": "completed"})
    for name in ("transient_cost", "steady_cost", "optimal_cost"):
        table[name] = random.uniform(0.5, 1, scenarios)
    findings = Findings(
        checks=[Check("final_error", True, 2.5e-4, 1e-3, unit="Hz", worst_scenario=1)],
        scenarios=table,
        worst=Trace(1, time, y, w, w, s, np.zeros((samples, 0))),
        bands={
            name: Band(time[::10], values.min(axis=1)[::10], values.max(axis=1)[::10])
            for name, values in {"y": y, "w": w, "marginal_cost": w**3}.items()
        },
        node_deviation=random.random(nodes),
        pass_rate=(1.0, 0.98, 1.0),
        signals=Signals(tuple(f"bus {n}" for n in range(nodes)), "frequency", "Hz", "p.u.", "rad"),
        files={},
        replay="neuralpi replay run {number}",
    )
    return replace(findings, **changes)


def report_of(study, findings, folder):
    with writing_run(study, folder) as run:
        return Report(run.path, write_report(run, findings))


def figures_of(page_file):
    """What the page hands to plotly.js, by each plot's title; a repeated title gives its last."""
    page = page_file.read_text(encoding="utf-8")
    packed = re.search(r'<script id="figures"[^>]*>(.*?)</script>', page)[1]
    figures = json.loads(gzip.decompress(base64.b64decode(packed)))
    places = re.findall(r'data-figure="(\d+)" role="img" aria-label="(.*?)"', page)
    return {title: figures[int(index)] for index, title in places}


def series_named(figure, name):
    return next(series for series in figure["data"] if series.get("name") == name)


def strict_record(file):
    def refuse(constant):
        raise ValueError(f"{constant} is not JSON")

    return json.loads(file.read_text(encoding="utf-8"), parse_constant=refuse)
