"""Arrays, structural parameters, aliases and the types of FMI 3."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from neuralpi.common.errors import InputError
from tests.cosim.fmu.running import opened, response, run, source_of, times

RISE = 1 - np.exp(-0.2)


def tanks_source(file, **keys):
    return source_of(file, **{"outputs": "level", "inputs": "q"} | keys)


@pytest.mark.parametrize("interface", ["co-simulation", "model-exchange"])
def test_a_structural_parameter_sizes_the_arrays(tanks, interface, each_loop):
    leak, u = np.arange(1.0, 6), np.linspace(-1, 1, 5)
    parameters = {"leak": leak.tolist(), "n": 5, "h0": 0.5}
    source = tanks_source(tanks, parameters=parameters, interface=interface, tolerance=1e-10)
    assert source.info.signals.node_names == tuple(f"level[{i}]" for i in range(1, 6))
    decay = np.exp(-np.outer(times(20), leak))
    assert_allclose(response(source, 20, u)[:, 0], u / leak + (0.5 - u / leak) * decay, atol=1e-7)


def test_one_array_serves_the_controller_a_disturbance_and_a_parameter(tanks, each_loop):
    source = tanks_source(
        tanks,
        outputs=["level[3]"],
        inputs=["q[3]"],
        gaps=["level[1]", "level[2]"],
        parameters={"q[1]": 4},
        disturbances=[{"kind": "step", "variable": "q[2]", "size": 2, "time": 0.1}],
    )
    with opened(source) as plant:
        assert_allclose(run(plant, 20, 1.0)[-1], RISE)
        assert_allclose(plant.eta, [[4 * RISE, 2 * (1 - np.exp(-0.1))]])


def test_float32_is_read_and_set(tanks, each_loop):
    y = response(tanks_source(tanks, outputs="gauge[2]", inputs="trim"), 20, 0.1)
    assert y[-1].item() == float(np.float32(float(np.float32(0.1)) * RISE))


@pytest.mark.parametrize(("action", "pumps"), [(2.6, 3), (-1e30, -128), (1e30, 127)])
def test_an_integer_input_is_rounded_and_held_in_range(tanks, action, pumps):
    source = tanks_source(tanks, outputs="level[1]", inputs="pumps", parameters={"q": 1})
    assert_allclose(response(source, 20, action)[-1], pumps * RISE)


def test_booleans_strings_and_resources(tanks):
    source = tanks_source(
        tanks,
        outputs=["level[1]", "length", "resource"],
        parameters={"reversed": True, "label": "héllo"},
    )
    assert_allclose(response(source, 20, 1.0)[-1, 0], [-RISE, 6, 42.5])


def test_an_alias_is_a_name_but_a_pattern_does_not_count_it_twice(tanks):
    for outputs in ("level_m", "level*", "level_m[*]"):
        assert_allclose(response(tanks_source(tanks, outputs=outputs), 20, 1.0)[-1], [[RISE] * 3])


@pytest.mark.parametrize("interface", ["co-simulation", "model-exchange"])
def test_an_fmu_that_ends_the_simulation_has_failed(tanks, interface, each_loop):
    with opened(tanks_source(tanks, parameters={"stop_time": 0.07}, interface=interface)) as plant:
        run(plant, 20)
        assert "asked to end the simulation at t = 0.07 s" in plant.failures[0]


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"leak": [1, 2]}, "2 entries for 3 values"),
        ({"pumps": 300}, "whole number from -128 to 127"),
        ({"pumps": 1.5}, "whole number"),
        ({"trim": 1e39}, "does not fit 'trim'"),
        ({"n": -1}, "whole number from 0"),
        ({"n": 10**9}, "the limit is 5,000,000"),
        ({"n": {"uniform": [1, 3]}}, "does not fit 'n'"),
        ({"reversed": "yes"}, "true or false"),
        ({"leak": True}, "Give a number"),
        ({"label": 3}, "is a string"),
        ({"level": 1}, r"'level\[1\]' \(continuous output\).*cannot be set"),
        ({"q": 1}, "is set by the controller"),
    ],
)
def test_values_that_do_not_fit_are_refused(tanks, parameters, message):
    with pytest.raises(InputError, match=message):
        tanks_source(tanks, parameters=parameters)
