"""The manual's examples run, its links lead somewhere, and the layers are as it says."""

import ast
import json
import math
import re

import pytest
from msgspec import inspect
from support import ROOT, manual_blocks, python

import pvem
from pvem.case.load import builtin_cases, load_case
from pvem.case.schema import Settings

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYER_TABLE = (ROOT / "docs/architecture.md").read_text().partition("\n## ")[0]
LAYERS = re.findall(r"`(\w+)(?:/|\.py)`(?=.*\|.*\|)", LAYER_TABLE)[1:]


@pytest.mark.slow
@pytest.mark.parametrize(("ranks", "wanted"), [(1, ""), (3, "Split")])
def test_python_examples(tmp_path, ranks, wanted):
    examples = [block for block in manual_blocks("docs/python.md", "python") if wanted in block]
    done = python("-c", "\n".join(examples), ranks=ranks, cwd=tmp_path)
    assert examples and done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", ["README.md", "docs/tutorial.md", "docs/heat-transfer.md", "docs/fields.md"])
def test_cases_in_the_manual_load(tmp_path, page):
    (tmp_path / "case.toml").write_text(manual_blocks(page, "toml")[0])
    assert load_case(tmp_path / "case.toml").physics.boundaries


def test_the_pipe_of_the_manual_is_meshed_before_it_has_any_physics(tmp_path):
    (tmp_path / "pipe.toml").write_text(manual_blocks("docs/meshes.md", "toml")[1])
    done = python("-m", "pvem", "mesh", "info", "pipe.toml", "--json", cwd=tmp_path)
    assert json.loads(done.stdout)["area"] == pytest.approx(math.pi * (0.085**2 - 0.05**2), rel=1e-3)


@pytest.mark.slow
def test_the_tutorial_reaches_its_answer(tmp_path):
    """The reference is that of its strictest run, which a mesh from Gmsh confirms."""
    (tmp_path / "pin.toml").write_text("\n".join(manual_blocks("docs/tutorial.md", "toml")))
    assert pvem.solve(tmp_path / "pin.toml").summary["probes"] == pytest.approx([170.099, 57.757], abs=0.005)


def test_every_public_name_and_case_key_is_documented():
    api, keys = ((ROOT / "docs" / name).read_text() for name in ("python.md", "case-file.md"))
    assert [name for name in pvem.__all__ if f"`pvem.{name}" not in api] == []
    sections = [getattr(field.type, "item_type", field.type) for field in inspect.type_info(Settings).fields]
    names = {field.name for section in sections for field in getattr(section, "fields", ())}
    assert [name for name in names if f"`{name}`" not in keys + api] == []


@pytest.mark.parametrize("kind", [pvem.Solver, pvem.Result, pvem.SavedResult, pvem.Rows, pvem.ElementMatrices])
def test_a_public_class_has_no_undocumented_member(kind):
    members = {name for name in [*vars(kind), *kind.__annotations__] if not name.startswith("_")}
    assert members and members <= set(re.findall(r"`(\w+)[`(]", (ROOT / "docs/python.md").read_text()))


def test_the_gallery_has_every_example():
    shown = re.findall(r"gallery/([\w-]+)\.png.*`pvem run \1 ", (ROOT / "docs/gallery.md").read_text())
    assert sorted(shown) == sorted(builtin_cases())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]


def imported_modules(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_every_form_of_import_is_seen():
    source = "import pvem.cli\ndef f():\n    from pvem import cli\n    from pvem.cli import main"
    assert list(imported_modules(source)) == ["pvem.cli", "pvem.cli", "pvem.cli.main"]


def test_every_folder_has_its_place_among_the_layers():
    assert {path.parent.name for path in (ROOT / "pvem").glob("*/__init__.py")} == set(LAYERS) - {"api"}


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_from_those_above(layer):
    files = [*(ROOT / "pvem").glob(f"{layer}.py"), *(ROOT / "pvem" / layer).rglob("*.py")]
    modules = {module for file in files for module in imported_modules(file.read_text())}
    banned = [f"pvem.{below}" for below in LAYERS[LAYERS.index(layer) + 1 :]]
    banned += ["mpi4py", "petsc4py"] if LAYERS.index(layer) < LAYERS.index("parallel") else []
    assert files and [module for module in modules if f"{module}.".startswith(tuple(f"{b}." for b in banned))] == []
