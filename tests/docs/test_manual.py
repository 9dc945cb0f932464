"""The pages that describe the product as a whole, held against it."""

import importlib
import json
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import jsonschema
import pytest

from neuralpi import load_study
from neuralpi.study.reading import BUILTIN_FOLDER
from neuralpi.study.reference import json_schema, with_reference
from neuralpi.study.writing import study_toml
from tests.docs.blocks import ROOT, code_blocks

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PACKAGES = ["neuralpi", "fmu_models", "export", "cosim", "neuralpi_cli"]


def test_the_study_reference_and_schema_are_current():
    page = (ROOT / "docs/study.md").read_text("utf-8")
    assert page == with_reference(page), "run `make docs`"
    assert (ROOT / "docs/study.schema.json").read_text("utf-8") == json_schema(), "run `make docs`"


@pytest.mark.parametrize("name", ["ne39", "platoon"])
def test_the_published_schema_accepts_studies_and_refuses_a_misspelt_key(name):
    schema = json.loads((ROOT / "docs/study.schema.json").read_text("utf-8"))
    for text in ((BUILTIN_FOLDER / f"{name}.toml").read_text(), study_toml(load_study(name))):
        jsonschema.validate(tomllib.loads(text), schema)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(tomllib.loads(text.replace("sample_time =", "sampletime =")), schema)


def test_the_api_page_lists_exactly_what_is_public():
    listed = re.findall(r"^\| `([\w.]+)` \|", (ROOT / "docs/api.md").read_text("utf-8"), re.M)
    modules = [importlib.import_module(package) for package in PACKAGES]
    public = {f"{m.__name__}.{name}": getattr(m, name) for m in modules for name in m.__all__}
    assert sorted(listed) == sorted(public)


def prose(page):
    return re.sub(r"(?ms)^```.*?^```", "", page.read_text("utf-8"))


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)", prose(page)):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


@pytest.mark.slow
def test_the_tutorial(tmp_path):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    command = ["bash", "-ec", "".join(code_blocks("docs/tutorial.md", "sh"))]
    printed = subprocess.check_output(command, cwd=tmp_path, env=os.environ | {"PATH": path})
    assert b"exit status 1" in printed
    verdicts = {
        folder.name: json.loads((folder / "report.json").read_text("utf-8"))["passed"]
        for folder in (tmp_path / "runs").iterdir()
    }
    assert verdicts == {"grid": True, "rough": True, "late": False, "shipped": True}


@pytest.mark.slow
def test_the_main_job_in_python(tmp_path):
    [script] = code_blocks("docs/api.md", "python")
    assert len(script.splitlines()) < 10
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert printed.startswith("True\n")
    assert "least_gap" in printed
