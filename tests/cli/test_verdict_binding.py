"""A verdict belongs to the exact controller, plant and study that were run."""

import shlex
import shutil
import zipfile
from pathlib import Path
from xml.etree import ElementTree

import onnx
import pytest

import cosim
from export import export_controller
from export.metadata import read_metadata
from fmu_models import build_fmu
from neuralpi import InputError, load_study, train
from neuralpi.common.files import file_sha256
from neuralpi_cli import describe
from tests.cli.lag_run import RESULTS, contents, edit, record

pytestmark = pytest.mark.usefixtures("passed")
TINY = {
    "format": 1,
    "plant": {"kind": "grid", "inertia": [1.4, 1.0], "damping": 0.3, "lines": [[1, 2, 2.0]]},
    "controller": {"kind": "linear", "sample_time": 0.01, "setpoint": 60.0},
    "cost": {"steps": 20},
    "scenarios": {"load_step": 0.5, "load_time": 0.0},
    "training": {"episodes": 4, "batch": 4, "settling_batch": 0},
    "validation": {"scenarios": 1, "duration": 0.5},
}


def test_a_pass_is_told_of_the_run_and_of_its_exports(neuralpi):
    assert "Verdict on its weights: passed." in neuralpi("export", "a", "--per-node").out
    for file in ("a", "a/controller.onnx", "a/nodes-onnx/node_1.onnx"):
        assert describe(file)["verdict"] == "passed"
    assert describe(shutil.copy("a/controller.onnx", "."))["verdict"] == "not validated"
    stated = ElementTree.parse("junit.xml").findall(".//property")
    assert {one.get("value").split()[-1] for one in stated} == {
        file_sha256(file)
        for file in ("a/controller.onnx", "a/study.toml", "drive.fmu", "good.toml")
    }


def repack(file, change):
    with zipfile.ZipFile(file) as archive:
        entries = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(file, "w") as archive:
        for name in reversed(entries):
            archive.writestr(name, change(name, entries[name]))


@pytest.mark.parametrize("format", ["fmu2", "ssp"])
def test_an_archive_that_was_edited_loses_the_pass_and_is_kept(format):
    file = export_controller("a", format=format)
    repack(file, lambda name, content: content)
    assert describe(file)["verdict"] == "passed"
    repack(file, lambda name, content: content + b"\n" * name.endswith((".so", ".dll", ".ssd")))
    assert "was changed" in describe(file)["reason"]
    assert describe("a")["exports_of_other_weights"] == [file.name]
    with pytest.raises(InputError, match="not as neuralpi wrote it"):
        export_controller("a", format=format)
    if format == "fmu2":
        assert cosim.validate("a", controller=file).passed
        assert (describe(file)["verdict"], describe("a")["verdict"]) == ("passed", "not validated")


def test_a_node_whose_weights_were_edited_loses_the_pass():
    file = export_controller("a", per_node=True) / "node_1.onnx"
    model = onnx.load(file)
    weights = next(one for one in model.graph.initializer if one.data_type == one.DOUBLE)
    weights.CopyFrom(
        onnx.numpy_helper.from_array(1 - onnx.numpy_helper.to_array(weights), weights.name)
    )
    onnx.save(model, file)
    assert "was changed" in describe(file)["reason"]


def test_a_page_and_a_record_that_do_not_belong_together_are_no_verdict():
    assert not cosim.validate("weak.toml", "w").passed
    page = Path("w/report.html").read_bytes()
    shutil.copy("a/report.html", "w")
    assert "another validation" in describe("w")["reason"]
    Path("w/report.html").write_bytes(page.replace(b"\n", b"\r\n"))
    assert describe("w")["verdict"] == "failed"
    edit("w/report.json", '"passed": false', '"passed": true')
    assert describe("w")["verdict"] == "not validated" and not cosim.open_report("w").passed


def test_the_pass_of_a_given_controller_is_not_the_runs(neuralpi):
    outcome = neuralpi("validate", "weak.toml", "--out", "w", "--controller", "a/controller.onnx")
    assert outcome.status == 0 and "Next" not in outcome.out and "not validated" in outcome.out
    assert (
        cosim.open_report("w").passed and 'id="not-the-runs"' in Path("w/report.html").read_text()
    )
    for text in (neuralpi("inspect", "w").out, neuralpi("export", "w").out):
        assert "not validated" in text and "passed" not in text
    assert not describe("w")["passed"] and "reason" in describe("w/controller.onnx")
    assert describe(next(Path("w/inputs").glob("*/controller.onnx")))["verdict"] == "passed"


def test_a_pass_on_another_plant_or_threshold_is_not_the_runs():
    other = build_fmu("Drive.mo", "Drive", "other.fmu", parameters={"inertia": 0.4})
    assert cosim.validate("a", plant=other).passed
    assert "other.fmu" in describe("a")["reason"]
    assert cosim.validate("a", overrides={"validation.max_final_error": 9}).passed
    assert "validation.max_final_error" in describe("a")["reason"]
    [change] = record("a")["tested"]["overrides"]
    assert change == {"key": "validation.max_final_error", "before": "0.01", "after": "9.0"}
    assert "9.0, where the study has 0.01" in Path("a/report.html").read_text()
    assert not cosim.validate("a", plant="drive.fmu", controller="a/controller.onnx").not_validated


@pytest.mark.parametrize("name", ["study.toml", "checkpoint.safetensors", "controller.onnx", "fmu"])
def test_a_file_that_changes_takes_the_pass_with_it(name):
    edit("a/study.toml", "format = 1", "format = 1 # a remark changes nothing")
    assert describe("a")["passed"]
    if name == "study.toml":
        edit("a/study.toml", "duration = 4.0", "duration = 5.0")
    else:
        file = next(Path("a").rglob(f"*{name}"))
        file.write_bytes(file.read_bytes()[:-1] + b"?")
    report = cosim.open_report("a")
    assert not report.passed and "has changed" in report.not_validated
    assert describe("a")["verdict"] == "not validated"


def test_a_plant_that_is_built_anew_during_the_campaign_is_not_credited():
    def rebuild(stage, *_):
        if stage == "Writing the report":
            build_fmu("Drive.mo", "Drive", "drive.fmu", parameters={"inertia": 0.4})

    tested = file_sha256("drive.fmu")
    assert not cosim.validate("good.toml", "b", progress=rebuild).not_validated
    hashes = {one["sha256"] for one in record("b")["tested"]["inputs"]}
    assert tested in hashes and file_sha256("drive.fmu") not in hashes


def test_an_export_of_half_trained_weights_is_renewed():
    def stop(stage, done=0, total=None, note=""):
        if done == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train(TINY, "t", progress=stop)
    early = cosim.validate("t")
    export_controller("t", per_node=True)
    train(TINY, "t")
    assert not Path("t/report.html").exists() and describe("t")["verdict"] == "not validated"
    assert not cosim.validate("t").trace.equals(early.trace)
    found = describe("t")
    assert (
        read_metadata("t/controller.onnx")["weights_sha256"]
        == found["controller"]["weights_sha256"]
    )
    assert found["exports_of_other_weights"] == ["nodes-onnx"] and "reason" not in found
    assert not Path("t/superseded").exists()
    assert any("not on nodes-onnx" in note for note in cosim.open_report("t").notes)


@pytest.mark.parametrize(
    "words", ["run t/study.toml --out t", "train t/study.toml --out t", "export t", "validate t"]
)
def test_an_edited_study_cannot_relabel_its_checkpoint(neuralpi, words):
    train(TINY, "t")
    edit("t/study.toml", "seed = 0", "seed = 1")
    before, outcome = contents("t"), neuralpi(*words.split())
    assert outcome.status == 2 and "seed" in outcome.err and contents("t") == before


@pytest.mark.parametrize(
    "words",
    [
        "validate a --plant absent.fmu",
        "validate a --set seed",
        "validate good.toml --out a --set validation.duration=-1",
        "run good.toml --out a --set validation.min_gap=1",
        "run edited.toml --out a",
    ],
)
def test_no_pass_stands_after_a_refusal_and_none_is_lost(neuralpi, words):
    before = contents("a")
    if "edited" in words:
        edit("good.toml", "kp = 5.0", "kp = oops")
    outcome = neuralpi(*words.replace("edited", "good").split(), "--junit", "junit.xml")
    assert outcome.status == 2 and "superseded" in outcome.err
    assert contents("a") == {"superseded/" * (n in RESULTS) + n: before[n] for n in before}
    assert ElementTree.parse("junit.xml").getroot().get("errors") == "1"
    assert "superseded" in describe("a")["reason"] and "move its files back" in outcome.err
    for name in RESULTS:
        shutil.move(Path("a/superseded", name), "a")
    assert describe("a")["passed"]


def test_a_wrong_out_leaves_the_other_run_alone(neuralpi):
    before = contents("a")
    for keys in ([], ["--set", "seed=-1"]):
        assert neuralpi("validate", "weak.toml", "--out", "a", *keys).status == 2
    assert contents("a") == before and describe("a")["passed"]


def test_an_interrupted_validation_leaves_no_current_pass():
    def stop(stage, *_):
        if stage == "Writing the report":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        cosim.validate("a", junit="junit.xml", progress=stop)
    assert "has not finished" in describe("a")["reason"]
    assert ElementTree.parse("junit.xml").find(".//error") is not None


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"plant.bus": [8, 7]}, "another order of the nodes: its node 1 is bus 7"),
        ({"plant.bus": [7, 9]}, "other nodes: its node 2 is bus 8"),
        ({"controller.limit": [2, 1]}, "has the study's limits, but at other nodes"),
    ],
)
def test_a_controller_for_other_nodes_is_refused(keys, words):
    fixed = {
        "controller.kp": 1,
        "controller.ki": 1,
        "plant.bus": [7, 8],
        "controller.limit": [1, 2],
    }
    file = export_controller(train(study := load_study(TINY, fixed), "t"))
    with pytest.raises(InputError, match=words):
        cosim.validate(study, "other", controller=file, overrides=keys)


def test_the_remedy_beside_another_plant_works_as_typed(neuralpi):
    Path("Two.mo").write_text(
        "model Two input Real u[2]; output Real y[2](each start = 60, each fixed = true);"
        "equation der(y) = u; end Two;"
    )
    build_fmu("Two.mo", "Two", "two.fmu")
    keys = {"controller.kp": 1, "controller.ki": 1, "scenarios.initial_output": [59, 61]}
    train(load_study(TINY, keys), "t")
    words = ["validate", "t", "--plant", "two.fmu"]
    for key in ("loads", "initial_outputs"):
        assert f"validation.plant.{key}" in neuralpi(*words).err
        words += shlex.split(f"--set 'validation.plant.{key}=[]'")
    assert neuralpi(*words).status == neuralpi(*words, "--scenario", "1").status == 0
