import functools

import pytest

from export import export_controller
from tests.export.laws import run_of, study_of


@pytest.fixture(scope="session")
def runs(tmp_path_factory):
    """`runs(kind)`: a run with random weights."""
    return functools.cache(lambda kind: run_of(study_of(kind), tmp_path_factory.mktemp(kind)))


@pytest.fixture(scope="session")
def exported(runs):
    """`exported(kind, format)`: the path of an export, made once."""

    @functools.cache
    def export(kind, format="onnx", per_node=False):
        return export_controller(runs(kind), format=format, per_node=per_node)

    return export
