import shutil

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import fmu_models
import neuralpi
from neuralpi.training.plants import model_of
from neuralpi.training.tensors import TORCH
from tests.docs.blocks import ROOT, code_blocks
from tests.training.cases import quick_study

SHORT = {"training.episodes": 2, "cost.steps": 12, "training.settling_time": 1200}


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    folder = shutil.copytree(ROOT / "examples/rooms", tmp_path_factory.mktemp("own") / "rooms")
    fmu_models.build_fmu(folder / "Rooms.mo", "Rooms", folder / "rooms.fmu")
    names = {}
    exec(code_blocks("docs/own-plant.md", "python")[0], names)
    return neuralpi.load_study(folder / "rooms.toml", SHORT), names["Rooms"]


@pytest.mark.slow
def test_the_page_runs_and_its_controller_passes(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "examples/rooms", tmp_path / "rooms"))
    names = {}
    for block in code_blocks("docs/own-plant.md", "python"):
        exec(block, names)
    assert names["report"].passed
    assert (names["run"].path / "controller.onnx").is_file()


class Drive(neuralpi.Plant):
    """A speed behind a lagging torque, which is a state but no output."""

    def __init__(self, sign=1.0):
        super().__init__([18.0, 0.5], nodes=1, substeps=8)
        self.sign = sign

    def forward(self, x, u, d):
        speed, torque = x[:, :1], x[:, 1:]
        return torch.cat([(torque - d - 0.01 * speed**2) / 300, (self.sign * u - torque) / 90], 1)


def test_a_sample_is_that_of_scipy(example):
    model = model_of(example[0], Drive()).to("cpu", torch.float64)
    u, d = torch.tensor([[2.0]]).double(), torch.tensor([[0.3]]).double()
    state = model.sampled.step(TORCH, model.start(1, None), u, d)

    def rate(_, x):
        return Drive()(torch.tensor(x)[None], u, d)[0].numpy()

    expected = solve_ivp(rate, (0, 120), [18.0, 0.5], rtol=1e-10, atol=1e-10).y[:, -1]
    np.testing.assert_allclose([state.y.item() + 21, state.eta.item()], expected, atol=1e-5)


def test_a_run_is_continued_only_with_its_own_plant(example, tmp_path):
    study, rooms = example
    neuralpi.train(study, tmp_path, plant=rooms())
    before = (tmp_path / "checkpoint.safetensors").read_bytes()
    neuralpi.train(study, tmp_path, plant=rooms())
    neuralpi.train(study, tmp_path)
    heavier = rooms()
    heavier.capacity *= 1.1
    with pytest.raises(neuralpi.InputError, match="another plant"):
        neuralpi.train(study, tmp_path, plant=heavier)
    assert (tmp_path / "checkpoint.safetensors").read_bytes() == before


class Flat(Drive):
    def forward(self, x, u, d):
        return u


class Runaway(neuralpi.Plant):
    def forward(self, x, u, d):
        return (x - 18) ** 2 + u / 600


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        (lambda: None, "training needs gradients"),
        (lambda: Drive, "instance of a subclass"),
        (lambda: Drive(sign=-1), "node 1 does not rise"),
        (Drive, "has 4 entries, but the plant has 1 nodes"),
        (Flat, r"returned \[2, 1\] for x of shape \[2, 2\]"),
        (lambda: Runaway([18.0] * 4), "not finite|without bound"),
        (lambda: neuralpi.Plant([1.0], nodes=2), "there are 1 states"),
        (lambda: neuralpi.Plant([np.nan]), "finite numbers"),
        (lambda: neuralpi.Plant([1.0], substeps=0), "1 or more"),
    ],
)
def test_a_plant_that_cannot_be_trained_on_is_refused(example, plant, message, tmp_path):
    with pytest.raises(neuralpi.InputError, match=message):
        neuralpi.train(example[0], tmp_path / "run", plant=plant())
    assert not (tmp_path / "run").exists()


def test_a_native_study_takes_no_other_plant(tmp_path):
    with pytest.raises(neuralpi.InputError, match="model of its own"):
        neuralpi.train(quick_study(), tmp_path, plant=Drive())
