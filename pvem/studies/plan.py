"""Which runs a study makes: its cases on sequences of meshes, at each order and with each scheme. No MPI."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from pvem.base.errors import InputError
from pvem.case.load import Case, load_case
from pvem.mesh.generators import is_generator
from pvem.studies.report import Row

PAPER_MESHES = (
    ("quad:8x8", "quad:16x16", "quad:32x32"),
    ("distorted:8x8", "distorted:16x16", "distorted:32x32"),
    ("q8:6x6", "q8:12x12", "q8:24x24"),
    ("voronoi:16", "voronoi:64", "voronoi:256"),
)

_NO_OUTPUT = dict.fromkeys(("output.directory", "output.every", "output.history_every", "output.wall_seconds"))


class Series(NamedTuple):
    """One case, order and scheme on one family of meshes."""

    name: str  # of the case, as the user gave it
    family: str
    overrides: dict[str, Any]
    meshes: Sequence[str]

    def case(self, mesh: str, more: Mapping[str, Any] | None = None) -> Case:
        return with_fixed_mesh(load_case(self.name, {**self.overrides, "mesh.source": mesh, **(more or {})}))

    def labels(self, mesh: str) -> Row:
        settings = self.case(mesh).settings
        where = {"case": self.name, "family": self.family, "mesh": mesh}
        return where | {"order": settings.method.order, "scheme": settings.time.scheme}


@dataclass(frozen=True)
class Plan:
    """With no orders or schemes, the case's own. With no meshes, the paper's, or the file that the case names."""

    cases: Sequence[str]
    meshes: Sequence[Sequence[str]] = ()
    orders: Sequence[int] = ()
    schemes: Sequence[str] = ()
    overrides: Mapping[str, Any] = field(default_factory=dict)

    def series(self) -> list[Series]:
        for key in self.overrides:
            if key in ("mesh.source", *_NO_OUTPUT):
                raise InputError(f"--set {key} has no effect in a study; use --mesh for meshes and --output for files")
        return [series for name in dict.fromkeys(self.cases) for series in self._of_case(name)]

    def _of_case(self, name: str) -> Iterator[Series]:
        orders: Any = [{"method.order": order} for order in dict.fromkeys(self.orders)] or [{}]
        schemes: Any = [{"time.scheme": scheme} for scheme in dict.fromkeys(self.schemes)] or [{}]
        families = _named(self.meshes or _default_meshes(load_case(name, {**self.overrides, **schemes[0]})))
        for family, order, scheme in product(families, orders, schemes):
            yield Series(name, family, {**self.overrides, **order, **scheme, **_NO_OUTPUT}, families[family])


PAPER_PLANS = {
    "convergence": Plan(["manufactured"], schemes=["ssprk3", "ssprk54"]),
    "efficiency": Plan(["manufactured"], schemes=["ssprk3", "implicit-euler"]),
    "stability": Plan(["iso", "sj10", "sj100", "aniso", "raj"], schemes=["ssprk3"]),
}


def _default_meshes(case: Case) -> Sequence[Sequence[str]]:
    source = case.settings.mesh.source
    return PAPER_MESHES if source is None or is_generator(source) else [[str(case.mesh_path)]]


def _named(sequences: Sequence[Sequence[str]]) -> dict[str, Sequence[str]]:
    """A family is called after its generator, or its first file."""
    families: dict[str, Sequence[str]] = {}
    for number, meshes in enumerate(sequences, start=1):
        if len(set(meshes)) < len(meshes):
            raise InputError(f"--mesh {' '.join(meshes)} has a mesh twice; give each once")
        name = meshes[0].partition(":")[0].strip().lower() if is_generator(meshes[0]) else Path(meshes[0]).stem
        families[f"{name} ({number})" if name in families else name] = meshes
    return families


def with_fixed_mesh(case: Case) -> Case:
    """A study sets the size of each mesh itself."""
    if case.settings.adapt or case.settings.mesh.size is not None:
        key = "[adapt]" if case.settings.adapt else "mesh.size"
        raise InputError(f"{case.origin}: a study chooses its own meshes, which {key} would refine; take that out")
    return case
