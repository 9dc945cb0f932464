"""The report says where its study comes from."""

import html
import json
from pathlib import Path

import cosim
from neuralpi import import_case
from neuralpi.common.files import file_sha256

EXAMPLE = Path(__file__).parents[3] / "examples" / "grid"


def test_an_imports_assumptions_and_files_reach_a_later_report(tmp_path):
    sources = [EXAMPLE / "coast.raw", EXAMPLE / "coast.dyr"]
    found = import_case(sources[0], tmp_path / "coast.toml", dyr=sources[1])
    keys = {"controller.kind": "linear", "controller.kp": 5, "controller.ki": 5}
    keys |= {"validation.scenarios": 1, "validation.duration": 1, "validation.max_deviation": 9}
    cosim.validate(found.study, tmp_path / "first", overrides=keys)
    own = [tmp_path / "first" / name for name in ("controller.onnx", "plant.fmu", "study.toml")]
    hashes = {file.name: file_sha256(file) for file in (*sources, *tmp_path.glob("coast*"), *own)}
    for file in tmp_path.glob("coast*"):
        file.unlink()

    page = cosim.validate(tmp_path / "first", tmp_path / "later").path
    tested = json.loads(page.with_suffix(".json").read_bytes())["tested"]
    assert {one["name"]: one["sha256"] for one in tested["inputs"]} == hashes
    assert [one["key"] for one in tested["overrides"]] == list(keys)
    top = html.unescape(page.read_text("utf-8").partition("<h2>Checks</h2>")[0])
    assert all(text in top for text in (*hashes.values(), *found.assumptions, *keys))
