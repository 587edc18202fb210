"""The examples in the manual and the docstrings run, and the manual's links lead somewhere."""

import doctest
import re
import shutil
from importlib import import_module
from pathlib import Path

import pytest

import gpuncc

ROOT = Path(__file__).resolve().parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *(ROOT / "docs").rglob("*.md")])
MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted((ROOT / "gpuncc").rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]


def examples(page):
    """Blocks marked `python`. Those marked `py` need a GPU or a cluster."""
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "data", tmp_path / "data")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    yield
    import_module("matplotlib.pyplot").close("all")


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, tmp_path):
    if page.parent.name == "recipes":
        # They must run outside a checkout.
        shutil.rmtree(tmp_path / "data")
    namespace = {"__name__": "example"}
    for code in examples(page):
        exec(compile(code, str(page), "exec"), namespace)
    if page.parent.name == "recipes":
        assert (tmp_path / f"{page.stem}.png").exists()
        assert f"](../images/{page.stem}.png)" in page.read_text(encoding="utf-8")


def public_items():
    for module in (gpuncc, gpuncc.plot, gpuncc.compat):
        for item in filter(callable, (getattr(module, name) for name in module.__all__)):
            yield pytest.param(item, id=f"{module.__name__}.{item.__name__}")


@pytest.mark.parametrize("item", list(public_items()))
def test_every_public_name_has_an_example(item):
    assert ">>> " in item.__doc__


def test_the_reference_has_every_public_name():
    page = (ROOT / "docs" / "reference.rst").read_text(encoding="utf-8")
    listed = re.findall(r"^\.\. auto\w+:: (?:gpuncc\.)?(\w+)$", page, re.M)
    assert sorted(listed) == sorted(gpuncc.__all__)


@pytest.mark.parametrize("name", MODULES)
def test_docstring_examples(name):
    outcome = doctest.testmod(import_module(name))
    assert outcome.attempted > 0
    assert outcome.failed == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_version_is_the_same_everywhere():
    assert f"\nversion: {gpuncc.__version__}\n" in (ROOT / "CITATION.cff").read_text()
    assert (
        re.findall(r"^## (.*)", (ROOT / "CHANGELOG.md").read_text(), re.M)[0] == gpuncc.__version__
    )
