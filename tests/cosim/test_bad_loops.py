"""A plainly bad loop fails with no threshold set, a sound one does not, and units do not matter."""

import pytest

from cosim._loop.symptoms import RULES
from tests.cosim.lags import lags_study
from tests.cosim.studies import GRID, PLATOON, by_name, failed

UNITS = [(1.0, 1.0), (1e-9, 1e6)]
NO_CONTROL = {"kp": 0, "ki": 0}
DROOP = {"ki": 0}
UNSTABLE = {"pole": 1.0, "setpoint": 0.0, "bias": 1e-7}


def on_loads(kind, **keys):
    return {"disturbances": [{"kind": kind, "variable": "d[*]", **keys}]}


def random_load(interval=None):
    return on_loads("random", size={"normal": [0, 1]}, interval=interval)


RAMP = on_loads("ramp", size={"uniform": [-5, 5]}, time={"uniform": [0, 9]}, duration=10)
LATE_STEP = on_loads("step", size={"uniform": [-3, 3]}, time={"uniform": [4, 9.9]})
ANY_WAVE = {"wave": 1.0, "frequency": {"uniform": [0.05, 30]}}
SLOW_WAVE = {"wave": 1.0, "frequency": {"uniform": [0.02, 1.5]}}
BAD = {
    "flips between its limits": ("swinging", {"kp": 1000, "limit": 0.8, "setpoint": 0.02}),
    "flips under noise": ("swinging", {"kp": 1000, "limit": 2, "stress": {"noise": 1e-3}}),
    "cycles under delay": ("swinging", {"kp": 20, "limit": 3, "stress": {"delay": 6}}),
    "cycles slowly under delay and noise": (
        "swinging",
        {"kp": 4, "ki": 4, "limit": 3, "stress": {"delay": 25, "noise": 0.01}},
    ),
    "cycles under a random load": (
        "swinging",
        {"kp": 20, "limit": 5, "stress": {"delay": 6}}
        | on_loads("random", size={"normal": [0, 0.1]}),
    ),
    "cycles on an unstable plant": (
        "swinging",
        {"pole": 1.0, "kp": 20, "limit": 9, "stress": {"delay": 6}},
    ),
    "cycles twice in the run": ("swinging", {"kp": 3, "limit": 4, "stress": {"delay": 50}}),
    "grows tenfold in 2.5 s": ("growing_error", UNSTABLE | {"kp": 0.1, "ki": 0.001}),
    "grows slowly": ("growing_error", UNSTABLE | {"kp": 0.85, "ki": 0}),
    "grows under noise": (
        "growing_error",
        UNSTABLE | {"kp": 0.1, "ki": 0, "stress": {"noise": 1e-7}},
    ),
    "rings ever more": ("growing_error", {"kp": 15.5, "setpoint": 1e-9, "stress": {"delay": 5}}),
    "runs away together": ("growing_error", NO_CONTROL | UNSTABLE),
    "drifts with no control": (
        "growing_error",
        NO_CONTROL | {"pole": 0.0, "bias": 1e-4, "setpoint": 0.0},
    ),
    "stays off with no control": ("offset", NO_CONTROL | {"setpoint": 1e-3}),
    "has a dead actuator": ("offset", {"gain": [1.0, 0.0], "coupling": 0.0, "setpoint": 1e-3}),
    "has too small a limit": ("offset", {"limit": 4e-4, "setpoint": 1e-3}),
    "is overwhelmed late": (
        "offset",
        {"limit": 2e-3, "setpoint": 1e-3} | on_loads("step", size=6e-3, time=5.5),
    ),
    "winds up on a dead actuator that its neighbour helps": (
        "offset",
        {"gain": [1.0, 0.0], "coupling": 1.0, "setpoint": 1e-3},
    ),
    "is far too weak": ("offset", {"kp": 1e-4, "ki": 1e-4, "setpoint": 1e-3}),
}
SOUND = {
    "noise": {"stress": {"noise": 0.05}},
    "noise at rest": {"setpoint": 0.0, "stress": {"noise": 0.05, "delay": 2}},
    "noise that reaches the limits": {"setpoint": 0.0, "limit": 0.1, "stress": {"noise": 0.05}},
    "a limit that is reached and left": {"limit": 1.1},
    "white load": random_load(),
    "held load": random_load(0.3),
    "slowly changing load": random_load(1.25),
    "ramp": RAMP,
    "late step": LATE_STEP,
    "wave inside the plant": ANY_WAVE,
    "slow wave inside the plant": SLOW_WAVE,
    "drift inside the plant": {"drift": {"uniform": [-2, 2]}},
    "wave and noise": ANY_WAVE | {"stress": {"noise": 0.01, "delay": 2}},
    "random load on an unstable plant": {"pole": 1.0} | random_load(0.3),
    "wave on an integrator": {"pole": 0.0} | ANY_WAVE,
}


def fired(findings):
    return failed(findings) & set(RULES)


@pytest.mark.parametrize("units", UNITS)
@pytest.mark.parametrize("case", BAD)
def test_a_bad_loop_is_named(bench, lags_fmu, case, units):
    rule, keys = BAD[case]
    findings = bench(lags_study(lags_fmu, units=units, **keys)).findings()
    assert rule in fired(findings)
    assert not findings.scenarios["passed"].any()


@pytest.mark.parametrize(
    "law",
    [
        pytest.param({}, id="PI"),
        pytest.param(DROOP, id="P", marks=pytest.mark.slow),
        pytest.param(DROOP | {"setpoint": 0.0}, id="P at rest", marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize("case", SOUND)
def test_no_rule_fires_on_a_sound_loop(bench, lags_fmu, case, law):
    findings = bench(lags_study(lags_fmu, units=UNITS[1], **SOUND[case] | law)).findings(40)
    assert findings.passed, findings.scenarios.query("not passed")


MOVES = {
    "ramp": {"time": {"uniform": [0, 9]}, "ramp": 10.0},
    "step": {"time": {"uniform": [4, 9.9]}},
    "pulse": {"time": {"uniform": [4, 8]}, "duration": 1.5},
    "steps": {"interval": 0.7},
}


@pytest.mark.parametrize("law", [{}, DROOP], ids=["PI", "P"])
@pytest.mark.parametrize("move", MOVES)
def test_no_rule_fires_under_set_points_that_move_apart(bench, lags_fmu, move, law):
    event = {"kind": "setpoint", "size": {"uniform": [-1e-4, 1e-4]}, "shared": False} | MOVES[move]
    study = lags_study(lags_fmu, **law) | {"events": [event]}
    findings = bench(study, {"controller.setpoint": [1e-4, 0.0]}).findings(40)
    assert findings.passed, findings.scenarios.query("not passed")


@pytest.mark.parametrize("integral", [True, False])
def test_no_rule_fires_in_or_near_a_dead_band(bench, lags_fmu, integral):
    load = on_loads("step", size={"uniform": [-3e-3, 3e-3]}, time=1.0)
    keys = {"controller.dead_band": 1e-3, "controller.integral": integral}
    keys |= {} if integral else {"controller.ki": None}
    findings = bench(lags_study(lags_fmu, setpoint=0.0, **load), keys).findings(60)
    assert findings.passed, findings.scenarios.query("not passed")


def test_a_rule_can_be_waived_and_is_still_reported(bench, lags_fmu):
    study = lags_study(lags_fmu, **BAD["flips between its limits"][1])
    findings = bench(study, {"validation.waive": ["swinging"], "validation.max_final_error": 0.1})
    check = by_name(findings := findings.findings())["swinging"]
    assert findings.passed and (check.value, check.limit) == (1, None)


@pytest.mark.parametrize(("gain", "rules"), [(-1.0, {"offset"}), (0.1, set())])
def test_a_threshold_allows_an_offset_but_not_harm(bench, lags_fmu, gain, rules):
    study = lags_study(lags_fmu, gain=[1.0, gain], limit=4.0)
    assert failed(bench(study, {"validation.max_final_error": 100}).findings()) == rules


def test_outputs_that_agree_off_the_set_point_fail(bench, lags_fmu):
    assert failed(bench(lags_study(lags_fmu, **NO_CONTROL)).findings()) == {"final_error", "offset"}


@pytest.mark.parametrize("edges", ["tanh", "cbrt"])
def test_no_rule_fires_on_edge_feedback_alone(bench, edges):
    keys = PLATOON | {"controller.kind": "none", "controller.kp": None, "controller.ki": None}
    keys |= {"cost.objective": "agreement", "controller.edge_feedback": edges}
    assert not fired(bench("platoon", keys | {"validation.duration": 30}).findings(8))


def test_a_collision_fails_with_no_least_gap_set(bench):
    keys = PLATOON | {"validation.min_gap": None, "controller.edge_feedback": "none"}
    findings = bench("platoon", keys | {"plant.gap": 0.05}).findings(2)
    assert "least_gap" in failed(findings) and by_name(findings)["least_gap"].value < 0
    assert not findings.scenarios["passed"].any()


def test_the_cost_excess_is_the_same_in_any_unit(bench):
    def excess(scale):
        plant = {"inertia": 1.2 * scale, "damping": 0.3 * scale, "lines": [[1, 2, 2 * scale]]}
        study = {
            "format": 1,
            "plant": {"kind": "grid"} | plant,
            "controller": {"kind": "linear", "sample_time": 0.01, "setpoint": 60.0},
            "cost": {"weight": [1.0, 5.0]},
            "scenarios": {"load_step": 0.5 * scale},
            "validation": {"duration": 5.0},
        }
        gains = {"controller.kp": 5 * scale, "controller.ki": 10 * scale}
        return by_name(bench(study, gains).findings(3))["cost_excess"].value

    assert excess(1e-9) == pytest.approx(excess(1.0), rel=1e-4)
    assert excess(1.0) > 0.1


def test_a_limit_cycle_under_delay_is_not_advised_more_links(bench):
    keys = GRID | {"controller.kp": 60, "validation.stress.delay": 6}
    findings = bench("ne39", keys).findings(2)
    advice = " ".join(check.advice for check in findings.checks if not check.passed)
    assert {"swinging", "final_error"} <= failed(findings)
    assert "delay of 0.06 s" in advice and "links" not in advice and "rain" not in advice
