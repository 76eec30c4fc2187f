"""Every Python sample of the README and the manual runs, a page at a time, and so does the demo."""

import re
import runpy
import sys
from contextlib import chdir
from pathlib import Path

import pytest
from matplotlib import pyplot

import jaxkde
from examples.run_pages import run, samples

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path):
    with chdir(tmp_path):
        yield
    pyplot.close("all")


@pytest.mark.slow
def test_demo(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["demo.py"])
    runpy.run_path(str(ROOT / "examples" / "demo.py"), run_name="__main__")
    assert capsys.readouterr().out.count("held-out log likelihood") == 2
    assert len(list(tmp_path.glob("output/*.png"))) == 4


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=() if page.parent == ROOT else pytest.mark.slow)
        for page in PAGES
        if samples(page)
    ],
)
def test_samples_run(request, page):
    if page.name in ("loss.md", "outliers.md"):
        request.getfixturevalue("optimised")
    run(page)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_name_headings_that_exist(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#([^)]+)", page.read_text("utf-8")):
        text = (page.parent / (file or page.name)).read_text("utf-8").lower()
        headings = re.findall(r"^#+ (.*)", text, re.MULTILINE)
        assert anchor in [re.sub(r"[^\w -]", "", x).replace(" ", "-") for x in headings]


def test_the_api_page_names_everything_public():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    names = [*jaxkde.__all__, *(name for name in vars(jaxkde.KDE) if not name.startswith("_"))]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []
    modules = {"datasets", "metrics", "plot", "sklearn", "numpyro"}
    assert set(re.findall(r"::: jaxkde\.(\w+)", text)) == {*jaxkde.__all__, *modules}
