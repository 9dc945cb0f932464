"""A study's hash, and its record of where it comes from."""

import hashlib
from pathlib import Path

from neuralpi import import_case, load_study
from neuralpi.study.identity import changed_keys, differences, digests, keys_of, study_sha256
from neuralpi.study.training import Training
from neuralpi.study.writing import sealed, study_toml

EXAMPLE = Path(__file__).parents[2] / "examples" / "grid"


def test_the_hash_follows_the_meaning_and_not_the_text(tmp_path):
    study = load_study("platoon")
    (tmp_path / "copy.toml").write_text("# a remark\n" + study_toml(study))
    assert study_sha256(load_study(tmp_path / "copy.toml")) == study_sha256(study)
    other = load_study(study, {"validation.stress.noise": 1e-300})
    assert study_sha256(other) != study_sha256(study)
    assert differences(study, other) == ["validation.stress.noise"]


def test_a_named_file_counts_by_its_bytes(tmp_path):
    def hash_with(name, content):
        (tmp_path / name).write_bytes(content)
        plant = {"kind": "fmu", "file": tmp_path / name}
        return study_sha256(load_study("ne39", {"validation.plant": plant}))

    assert hash_with("a.fmu", b"1") == hash_with("b.fmu", b"1") != hash_with("a.fmu", b"2")


def test_a_key_of_a_later_release_counts_only_away_from_its_default():
    class Later(Training):
        patience: int = 5

    assert study_sha256(Later(batch=3)) == study_sha256(Training(batch=3))
    recorded = digests(keys_of(Training(batch=3)))
    assert changed_keys(recorded, keys_of(Later(batch=3))) == []
    assert changed_keys(recorded, keys_of(Later(batch=3, patience=6))) == ["patience"]


def test_an_import_and_each_override_travel_with_the_study(tmp_path):
    case, dyr = EXAMPLE / "coast.raw", EXAMPLE / "coast.dyr"
    found = import_case(case, tmp_path / "coast.toml", dyr=dyr)
    study = load_study(found.study, {"validation.max_deviation": 5, "validation.duration": 30})
    study = load_study(study, {"validation.max_deviation": 7, "validation.max_model_error": 1})
    study = load_study(study, {"validation.max_model_error": 1e-3})
    (tmp_path / "study.toml").write_text(sealed(study_toml(study)))
    origin = load_study(tmp_path / "study.toml").origin
    assert origin.assumptions == found.assumptions != []
    assert {file.name: file.sha256 for file in origin.files} == {
        file.name: hashlib.sha256(file.read_bytes()).hexdigest()
        for file in (case, dyr, *tmp_path.glob("coast*"))
    }
    assert [(one.key, one.before, one.after) for one in origin.overrides] == [
        ("validation.max_deviation", "0.2", "7.0")
    ]
