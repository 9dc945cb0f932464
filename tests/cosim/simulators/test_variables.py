"""Each simulator's own variables, in requirements and in the trace."""

import numpy as np
import pytest

import cosim
from neuralpi import InputError
from tests.cosim.simulators.driving import extra, source_of

pytestmark = pytest.mark.slow


def wanting(signal, metric, **keys):
    return {"requirements.it": {"signal": signal, "metric": metric} | keys}


def test_andes_offers_voltages_and_states(bench):
    extra("andes")
    from tests.cosim.simulators.test_andes import kundur

    keys = wanting("Bus.v", "min") | {"validation.record": "GENROU.omega", "plant.trip": [4]}
    findings = bench(kundur(1.3), keys).findings()
    trace, check = findings.worst, findings.checks[1]
    np.testing.assert_allclose(60 * trace.variables[:, 10:13], trace.y[:, :3], rtol=1e-12)
    assert check.value == trace.variables[:, :10].min() < trace.variables[0, :10].min() < 1
    assert (check.unit, check.worst_entry[:6]) == ("p.u.", "Bus.v[")
    with pytest.raises(InputError, match=r"no variable 'Bus\.volt'"):
        source_of(kundur(overrides=wanting("Bus.volt", "min")))


def test_sumo_offers_acceleration_and_distance(bench):
    extra("libsumo")
    from tests.cosim.simulators.test_sumo import three_cars

    keys = wanting("acceleration", "peak", max=1.0) | {
        "validation.record": ["distance[2]", "fuel", "co2", "position"]
    }
    findings = bench(three_cars(), keys).findings()
    trace, check = findings.worst, findings.checks[1]
    assert check.value == pytest.approx(np.abs(np.diff(trace.y, axis=0)).max() / 0.05)
    assert (check.unit, check.passed) == ("m/s²", False)
    assert np.ptp(trace.variables[:, 3]) == pytest.approx(np.trapezoid(trace.y[:, 1], trace.time))


def test_helics_offers_what_is_published(tmp_path):
    extra("helics")
    from tests.cosim.simulators.test_helics import lag_study

    keys = wanting("eta[1]", "final", min=1.0) | {"validation.max_final_error": 0.5}
    report = cosim.validate(lag_study(), tmp_path / "run", overrides=keys, workers=1)
    assert report.checks["value"]["it"] == 2 and (report.trace["eta[1]"] == 2).all()
    with pytest.raises(InputError, match="No federate publishes 'fuel'"):
        cosim.validate(lag_study(), tmp_path / "other", overrides=wanting("fuel", "max"), workers=1)
