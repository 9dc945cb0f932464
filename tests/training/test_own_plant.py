import shutil

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import cosim
import fmu_models
import neuralpi
from neuralpi.runs.checkpoint import read_checkpoint
from neuralpi.scenarios.model import ScenarioModel
from neuralpi.tracing.ops import NUMPY
from neuralpi.training.plants import model_of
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

    def __init__(self):
        super().__init__([18.0, 0.5], nodes=1, substeps=8)

    def forward(self, x, u, d):
        speed, torque = x[:, :1], x[:, 1:]
        return torch.cat([(torque - d - 0.01 * speed**2) / 300, (u - torque) / 90], 1)


def test_a_sample_is_that_of_scipy(example):
    model = model_of(example[0], Drive())
    u, d = torch.tensor([[2.0]]).double(), torch.tensor([[0.3]]).double()
    inputs = model.completed(NUMPY, {"u": u.numpy(), "d": d.numpy()})
    state, _ = model.step(NUMPY, model.initial_state(NUMPY, inputs), inputs)

    def rate(_, x):
        return Drive()(torch.tensor(x)[None], u, d)[0].numpy()

    expected = solve_ivp(rate, (0, 120), [18.0, 0.5], rtol=1e-10, atol=1e-10).y[:, -1]
    np.testing.assert_allclose(state["x"][0], expected, atol=1e-5)


class Formula(neuralpi.Plant):
    def __init__(self, formula):
        super().__init__([18.0, 19.0, 20.0, 21.0])
        self.formula, self.layer = formula, torch.nn.Linear(4, 4)

    def forward(self, x, u, d):
        return (u - d - 0.1 * self.formula(self, x)) / 600


def in_place(plant, x):
    rate = torch.zeros_like(x)
    rate[:, 1:] += x[:, :-1].clamp(min=0).sqrt()
    rate[:, 0] = x[:, 0] ** 1.5
    return rate


TRACEABLE = {
    "in place": in_place,
    "columns": lambda _, x: torch.stack(
        [a * b.abs() for a, b in zip(x.T, x.T.flip(0), strict=True)], 1
    ),
    "choices": lambda _, x: torch.where((x > 19.5) & (x < 30), x.sin(), torch.sigmoid(x)) + x,
    "all pairs": lambda _, x: (x[:, :, None] - x[:, None, :]).tanh().sum(2) + x.mean(1, True),
    "a layer": lambda plant, x: torch.nn.functional.softplus(plant.layer(x / 20)) + x.roll(1, 1),
}


@pytest.mark.parametrize("name", TRACEABLE)
def test_ordinary_pytorch_is_traced(example, name):
    plant = Formula(TRACEABLE[name])
    model = model_of(example[0], plant)
    x, u, d = np.random.default_rng(0).uniform(15, 25, (3, 9, 4))
    expected = plant.double()(*map(torch.tensor, (x, u, d))).detach()
    assert model.why_not_traced == ""
    np.testing.assert_allclose(model.derivatives(NUMPY, {"x": x}, {"u": u, "d": d})["x"], expected)


@pytest.mark.parametrize(
    ("formula", "reason"),
    [
        (lambda _, x: x if x.max() < 1e6 else 0 * x, "branches on its values"),
        (lambda _, x: x + 0 * x.erf(), "it uses erf"),
        (lambda _, x: x + 1e-3 * x.mean(0), "depends on more than that row"),
    ],
)
def test_what_cannot_be_traced_trains_in_pytorch_and_says_why(
    example, formula, reason, tmp_path, caplog
):
    notes = []
    for name, each in {"traced": lambda _, x: x, "not": formula}.items():
        neuralpi.train(
            example[0], tmp_path / name, plant=Formula(each), progress=lambda *x: notes.append(x)
        )
    paths = [note[-1] for note in notes if note[-1].startswith("in ")]
    assert paths == ["in the generated kernel on the CPU"] * 2 + ["in plain PyTorch on the CPU"] * 2
    assert reason in caplog.text
    traced, plain = (
        read_checkpoint(tmp_path / name / "checkpoint.safetensors") for name in ("traced", "not")
    )
    np.testing.assert_allclose(plain.losses, traced.losses, rtol=5e-3)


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


class Reversed(neuralpi.Plant):
    def forward(self, x, u, d):
        return (18 - x - u) / 600


class Runaway(neuralpi.Plant):
    def forward(self, x, u, d):
        return (x - 18) ** 2 + u / 600


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        (lambda: None, "training needs gradients"),
        (lambda: Drive, "instance of a subclass"),
        (lambda: Reversed([18.0] * 4), "node 1 does not rise"),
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


def test_training_stores_the_equations_that_the_report_analyses(example, tmp_path):
    study, rooms = example
    run = neuralpi.train(study, tmp_path / "run", plant=rooms())
    keys = {"validation.scenarios": 1, "validation.duration": 7200}
    report = cosim.validate(run, tmp_path / "copy", overrides=keys, workers=1)
    assert "not checkable" not in set(report.guarantees["status"])
    assert report.guarantees.loc["Nodes are strictly passive", "status"] == "holds"
    assert report.guarantees.loc["Phase margin", "status"] == "holds"


VARIED = {
    "plant.spread": ["capacity"],
    "conditions.parameter_spread": 0.3,
    "cases": [{"name": "usual"}, {"name": "draught", "parameters": {"loss[2]": 0.2}}],
}


def varied(study, **keys):
    return neuralpi.load_study(study.plant.file.with_name("rooms.toml"), SHORT | VARIED | keys)


def test_buffers_vary_as_the_parameters_of_their_name(example):
    study, rooms = varied(example[0]), example[1]
    model = model_of(study, rooms())
    drawn = ScenarioModel(study, model).draw(40, np.random.default_rng(0))
    factors = drawn["capacity"] / rooms().capacity.numpy()
    assert 0.7 <= factors.min() < 0.75 and 1.25 < factors.max() <= 1.3
    np.testing.assert_allclose(np.unique(drawn["loss"][:, 1]), [0.06, 0.2], rtol=1e-6)
    x, u = np.array([[17.0, 19.0, 22.0, 20.0]]), np.ones((1, 4))
    inputs = model.completed(NUMPY, {"u": u, "capacity": drawn["capacity"], "loss": drawn["loss"]})
    for row, rate in enumerate(model.derivatives(NUMPY, {"x": x}, inputs)["x"]):
        plant = rooms()
        plant.capacity, plant.loss = (torch.tensor(drawn[k][row]) for k in ("capacity", "loss"))
        np.testing.assert_allclose(rate, plant(torch.tensor(x), torch.tensor(u), 0.0)[0], 1e-9)


def test_a_plant_with_varied_buffers_trains_and_keeps_its_guarantees(example, tmp_path):
    run = neuralpi.train(varied(example[0]), tmp_path / "run", plant=example[1]())
    keys = {"validation.scenarios": 2, "validation.duration": 7200}
    report = cosim.validate(run, tmp_path / "copy", overrides=keys, workers=1)
    assert report.guarantees.loc["Phase margin", "status"] == "holds"


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"plant.spread": None}, "Name them in plant.spread"),
        ({"plant.spread": ["wall"]}, "no whole buffer 'wall'.*are: capacity, loss"),
        ({"plant.spread": ["loss[1]"]}, "no whole buffer 'loss"),
        (
            {"events": [{"kind": "parameter", "variable": "outside", "size": 1.0}]},
            r"events\[1\].variable: Rooms has no buffer 'outside'",
        ),
    ],
)
def test_a_parameter_that_is_no_buffer_is_refused(example, keys, message):
    with pytest.raises(neuralpi.InputError, match=message):
        model_of(varied(example[0], **keys), example[1]())


@pytest.mark.parametrize(
    ("formula", "reason"),
    [
        (lambda own, x: own.capacity * (x if x.max() < 1e6 else 0 * x), "branches on its values"),
        (lambda own, x: x @ own.capacity.diag(), "it uses mm"),
    ],
)
def test_buffers_vary_only_in_a_trace(example, formula, reason):
    plant = Formula(formula)
    plant.register_buffer("capacity", torch.ones(4))
    with pytest.raises(neuralpi.InputError, match=f"varies capacity, but .*{reason}"):
        model_of(varied(example[0], cases=[]), plant)
