"""The README, the docs, the notebooks and the quick experiments all run as they are written."""

import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import public
import pytest

from torchpf.experiment import cli

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]
RUN_BY_AN_EXPERIMENT = ROOT / "README.md", ROOT / "docs" / "tutorial.md"  # pages.py
FENCE = re.compile(r'^```(\w*)(?: title="([^"]+)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)
EXPERIMENTS = [
    x for x in ROOT.glob("experiments/*.py") if re.search(r"common\.(arg|par)", x.read_text())
]
PUBLISH = runpy.run_path(str(ROOT / "experiments" / "publish.py"))
TABLES = dict(x for page in PAGES[2:] for x in PUBLISH["TABLE"].findall(page.read_text("utf-8")))

pytestmark = pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")


def each(paths):
    paths = sorted(paths)
    return pytest.mark.parametrize("path", paths, ids=[str(p.relative_to(ROOT)) for p in paths])


@each(page for page in PAGES if page not in RUN_BY_AN_EXPERIMENT)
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
def test_the_quick_setting_of_an_experiment(path, tmp_path, monkeypatch, capfd, request):
    if path.stem == "accelerators" and not request.config.getoption("thorough"):
        pytest.skip("needs --thorough")  # it races speed.py's processes once more
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(path.parent)
    monkeypatch.setattr(sys, "argv", [str(path), "--quick"])
    runpy.run_path(str(path), run_name="__main__")
    assert re.search(r"\d", capfd.readouterr().out)
    written = {f"{path.stem}/{x.stem}" for x in Path("results/trials", path.stem).glob("*.md")}
    assert {x for x in TABLES if x.startswith(f"{path.stem}/")} - {"ocean/coarse"} <= written


# Their experiments have to be run again.
FROM_EARLIER_CODE = {
    "camels_hybrid/scores",
    "inputs_cost/costs",
    "learned_proposal/efficiency",
    "speed/peers",
    "speed/starts",
}


def test_every_measured_table_comes_from_an_experiment():
    unsigned = {
        name
        for name, table in TABLES.items()
        if f"*Written by `experiments/{name.split('/')[0]}.py`" not in table
    }
    assert unsigned == FROM_EARLIER_CODE and all("|" in table for table in TABLES.values())
    assert {name.split("/")[0] for name in TABLES} <= {path.stem for path in EXPERIMENTS}
    for page in PAGES[2:]:
        by_hand = PUBLISH["TABLE"].sub("", page.read_text("utf-8"))
        assert not re.search(r"^\|.*\d ± \d", by_hand, re.MULTILINE), page


def test_publishing_renews_what_was_run_and_keeps_the_rest(tmp_path):
    for folder in "results/a", "results/trials/b", "docs/images":
        (tmp_path / folder).mkdir(parents=True)
    for name in "a/x.md", "trials/b/y.md", "a/shown.png", "a/other.png":
        (tmp_path / "results" / name).write_text("new \\1\n")
    marked = "<!-- table: {} -->\n{}\n<!-- end of table -->\n".format
    page, rest = tmp_path / "docs" / "page.md", marked("b/y", "old") + "![](images/shown.png)\n"
    page.write_text(marked("a/x", "old") + rest)
    assert PUBLISH["publish"](tmp_path / "results", tmp_path / "docs") == ["b/y"]
    assert page.read_text() == marked("a/x", "\nnew \\1\n") + rest
    assert [file.name for file in (tmp_path / "docs" / "images").iterdir()] == ["shown.png"]


def test_the_site_builds_without_a_warning(tmp_path):
    command = [sys.executable, "-m", "sphinx", "-q", "--fail-on-warning", ROOT / "docs", tmp_path]
    subprocess.run(command, check=True)
    reference = "".join(page.read_text("utf-8") for page in tmp_path.glob("reference/*.html"))
    assert [name for name in public.listed() if f'id="torchpf.{name}"' not in reference] == []
    # Sphinx takes what precedes a colon for a type, and a wrapped list of names for a description.
    assert re.findall(r">Type<|<p><em>[^<]*</em> –|,</strong>", reference) == []
    theory = (tmp_path / "theory" / "particle-filters.html").read_text("utf-8")
    assert "<mfrac>" in theory and "methods.html#torchpf.SIR" in theory and "$$" not in theory


def test_the_maps_of_temperature_take_few_lines():  # stations.py runs them
    assert len((ROOT / "experiments" / "temperature_maps.py").read_text().splitlines()) <= 30


def test_the_influenza_analysis_takes_few_lines():  # boarding_school.py runs it
    assert sum(map(bool, (ROOT / "experiments" / "influenza.py").read_text().splitlines())) <= 25


def test_the_figures_of_the_readme_are_those_of_the_tables():
    rows = re.findall(
        r"^\| \[.*?\]\((docs/results/[^)#]*).*?\|(.*)$", PAGES[0].read_text("utf-8"), re.M
    )
    assert rows
    for page, claims in rows:
        tables = "".join(x for _, x in PUBLISH["TABLE"].findall((ROOT / page).read_text("utf-8")))
        assert set(re.findall(r"\d+\.\d+", claims)) <= set(re.findall(r"\d+\.\d+", tables)), page
