"""The examples of the README and docs/ run, and their links lead somewhere."""

import inspect
import pkgutil
import re
from pathlib import Path

import pytest
import torch

import onebit_torch as ob
from tests.ranks import on_ranks

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
pytestmark = pytest.mark.filterwarnings("ignore:::lightning")


def examples(page):
    return re.findall(r"(?s)```python\n(.*?)```", page.read_text(encoding="utf-8"))


def run_page(rank, page, folder):
    """A page's examples build on each other. Each page has a rank of a process group to itself."""
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        names = {}
        for code in examples(page):
            exec(compile(code, page.name, "exec"), names)
        assert names["torch"] is torch


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page)], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path):
    on_ranks(2 if page.name == "distributed.md" else 1, run_page, page, tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


REFERENCE = dict(
    re.findall(
        r"(?m)^::: (\S+)\n(?:(?:    .*\n)*?      members: \[(.*)\])?",
        (ROOT / "docs/reference.md").read_text(encoding="utf-8"),
    )
)


def test_the_reference_lists_every_public_name():
    packages = ob, ob.models, ob.solvers, ob.distributed, ob.lightning, ob.huggingface
    assert {f"{p.__name__}.{name}" for p in packages for name in p.__all__} <= set(REFERENCE)


@pytest.mark.parametrize("name", REFERENCE)
def test_a_public_name_has_docstrings_that_say_what_comes_back(name):
    found = pkgutil.resolve_name(name)
    members = [getattr(found, member) for member in re.findall(r"\w+", REFERENCE[name])]
    for item in (found, *members):
        assert item.__doc__, item
        if inspect.isroutine(item) and inspect.signature(item).return_annotation is not None:
            assert re.search("Returns|Yields", item.__doc__), item
