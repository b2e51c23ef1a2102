"""The README, the docs, the notebooks and the quick experiments all run as they are written."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest

from torchpf.experiment import cli

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
FENCE = re.compile(r'^```(\w*)(?: title="([^"]+)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)
EXPERIMENTS = [path for path in ROOT.glob("experiments/*.py") if "common.ar" in path.read_text()]
EXPERIMENTS += [path for path in ROOT.glob("experiments/*.py") if "common.par" in path.read_text()]

pytestmark = pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")


def each(paths):
    paths = sorted(paths)
    return pytest.mark.parametrize("path", paths, ids=[str(p.relative_to(ROOT)) for p in paths])


@each(PAGES)
def test_the_code_of_a_page_runs(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    namespace = {"__name__": "page"}
    for language, title, code in FENCE.findall(path.read_text(encoding="utf-8")):
        if title:
            Path(title).write_text(code, encoding="utf-8")
        elif language == "python":
            exec(compile(code, str(path), "exec"), namespace)
        elif language == "sh":
            for line in code.replace("\\\n", " ").splitlines():
                if line.startswith("torchpf "):
                    assert cli.main(shlex.split(line, comments=True)[1:]) == 0, line


def headings(path):
    titles = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


@each(PAGES)
def test_the_links_of_a_page_lead_somewhere(path):
    prose = FENCE.sub("", path.read_text(encoding="utf-8"))
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        target = path.parent / name if name else path
        assert target.exists() and (not anchor or anchor in headings(target)), (name, anchor)


@each(ROOT.glob("notebooks/*.ipynb"))
def test_a_notebook_runs(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=600)
    assert any(cell.get("outputs") for cell in notebook.cells)


@each(EXPERIMENTS)
def test_the_quick_setting_of_an_experiment(path, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(path.parent)
    monkeypatch.setattr(sys, "argv", [str(path), "--quick"])
    runpy.run_path(str(path), run_name="__main__")
    assert re.search(r"\d", capfd.readouterr().out)


def test_the_maps_of_temperature_take_few_lines():  # stations.py runs them
    assert len((ROOT / "experiments" / "temperature_maps.py").read_text().splitlines()) <= 30


def test_the_influenza_analysis_takes_few_lines():  # boarding_school.py runs it
    assert sum(map(bool, (ROOT / "experiments" / "influenza.py").read_text().splitlines())) <= 25
