"""What the built-in controllers survive: `python benchmarks/stresses.py [RUN ...]`.

Give trained runs, or none to train the built-in studies first, which takes some minutes more.
"""

import sys
import tempfile
from pathlib import Path

import neuralpi
from cosim._validation.validate import run_campaign

SCENARIOS = 40
STRESSES = {
    "parameter_spread": (0.2, 0.5),
    "line_outages": (1, 10),
    "noise": (0.001, 0.01),
    "delay": (1, 2, 4),
    "message_loss": (0.5, 0.95),
    "lost_links": (2, 8),
    "failed_actuators": (1,),
}
NOT_FOR = {"grid": "engine_lag", "platoon": "line_outages"}


def outcome(run: neuralpi.Run, keys: dict[str, object]) -> str:
    # The delay check has its own rows here.
    common = {"validation.scenarios": SCENARIOS, "validation.max_delay_chatter": None}
    findings = run_campaign(run, overrides=common | keys)
    passed = f"{findings.scenarios['passed'].sum()}/{SCENARIOS}"
    failed = [
        f"`{check.name}`" + ("" if check.value is None else f" {float(f'{check.value:.2g}'):g}")
        for check in findings.checks
        if not check.passed
    ]
    return f"{passed}, fails {', '.join(failed)}" if failed else f"{passed}, passes"


def applies(study: neuralpi.Study, title: str, keys: dict[str, object]) -> bool:
    is_detailed_anyway = study.conditions.model == "detailed" and "validation.model" in keys
    return not is_detailed_anyway and NOT_FOR[study.plant.kind] not in title


def main(runs: list[neuralpi.Run]) -> None:
    detailed = {"validation.model": "detailed"}
    rows: dict[str, dict[str, object]] = {"none": {}, '`model = "detailed"`': detailed}
    for lag in (0.02, 0.05):
        rows[f"the same, `engine_lag = {lag}`"] = detailed | {"validation.detail.engine_lag": lag}
    for name, values in STRESSES.items():
        rows |= {f"`{name} = {value}`": {f"validation.stress.{name}": value} for value in values}
    print("| stress | " + " | ".join(f"`{run.study.name}`" for run in runs) + " |")
    print("|---" * (len(runs) + 1) + "|")
    for title, keys in rows.items():
        cells = [outcome(run, keys) if applies(run.study, title, keys) else "" for run in runs]
        print(f"| {title} | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(
            [neuralpi.open_run(folder) for folder in sys.argv[1:]]
            or [
                neuralpi.train(neuralpi.load_study(name), Path(scratch, name))
                for name in ("ne39", "ne39-field", "platoon", "platoon-field")
            ]
        )
