"""The manual's examples run, its links lead somewhere, and the layers are as it says."""

import ast
import re

import pytest
from msgspec import inspect
from support import ROOT, python

import pvem
from pvem.case.load import load_case
from pvem.case.schema import Settings

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = [
    "case",
    "mesh",
    "element",
    "parallel",
    "system",
    "stepping",
    "output",
    "integrate",
    "simulate",
    "studies",
    "cli",
]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


@pytest.mark.parametrize(("ranks", "wanted"), [(1, ""), (3, "Split")])
def test_python_examples(tmp_path, ranks, wanted):
    examples = [block for block in blocks("docs/python.md", "python") if wanted in block]
    done = python("-c", "\n".join(examples), ranks=ranks, cwd=tmp_path)
    assert examples and done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", ["README.md", "docs/tutorial.md"])
def test_cases_in_the_manual_load(tmp_path, page):
    (tmp_path / "case.toml").write_text(blocks(page, "toml")[0])
    assert load_case(tmp_path / "case.toml").physics.boundaries


def test_every_public_name_and_case_key_is_documented():
    api, keys = ((ROOT / "docs" / name).read_text() for name in ("python.md", "case-file.md"))
    assert [name for name in pvem.__all__ if f"`pvem.{name}" not in api] == []
    sections = [getattr(field.type, "item_type", field.type) for field in inspect.type_info(Settings).fields]
    names = {field.name for section in sections for field in getattr(section, "fields", ())}
    assert [name for name in names if f"`{name}`" not in keys + api] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_from_those_above(layer):
    files = [*(ROOT / "pvem").glob(f"{layer}.py"), *(ROOT / "pvem" / layer).rglob("*.py")]
    nodes = [node for file in files for node in ast.walk(ast.parse(file.read_text()))]
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    banned = [f"pvem.{below}" for below in LAYERS[LAYERS.index(layer) + 1 :]]
    banned += ["mpi4py", "petsc4py"] if LAYERS.index(layer) < LAYERS.index("parallel") else []
    assert files and [module for module in modules if module.startswith(tuple(banned))] == []
