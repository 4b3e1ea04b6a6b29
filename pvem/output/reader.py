"""Reading an output folder into NumPy. NumPy and h5py load with the first read, and MPI never."""

from __future__ import annotations

import json
import operator
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from pvem.base.errors import InputError, PvemError, suggest
from pvem.output.folder import HISTORY, SERIES, SUMMARY, SUMMARY_VERSION
from pvem.output.history import read_table

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from pvem.base.arrays import Array
    from pvem.output.saved_state import SavedState
    from pvem.output.vtkhdf import Counts, FieldPaths


class SavedMesh(NamedTuple):
    """The mesh of one state, as in `SavedResult`."""

    points: Array
    offsets: Array
    connectivity: Array
    material: Array


@dataclass(frozen=True, eq=False)
class SavedResult:
    """Cell `c` runs counter-clockwise through `points[connectivity[offsets[c]:offsets[c + 1]]]`.

    A state is an index into `times`, by default the last. Its fields are read from the file when asked for.
    After a run with [adapt] each state has a mesh of its own: the one here is the last, and `mesh` gives any.
    """

    path: Path  # of the .vtkhdf file
    summary: dict[str, Any] | None = field(repr=False)  # None while the run is going, or if it was killed
    _history: dict[str, Array] | str = field(repr=False)  # or why it cannot be read
    times: Array
    points: Array = field(repr=False)
    offsets: Array = field(repr=False)
    connectivity: Array = field(repr=False)
    material: Array = field(repr=False)  # each cell's [[material]] entry, from 0
    fields: tuple[str, ...] = ("u",)
    _firsts: tuple[Counts, ...] = field(default=(), repr=False)  # of the states, if the mesh changes

    @property
    def history(self) -> dict[str, Array]:
        """These are the columns of history.csv. If that cannot be read, only they fail."""
        if isinstance(self._history, str):
            raise InputError(self._history)
        return self._history

    def mesh(self, state: int = -1) -> SavedMesh:
        """The `points`, `offsets`, `connectivity` and `material` on which a state lies."""
        state = self._index(state)
        if not self._firsts:
            return SavedMesh(self.points, self.offsets, self.connectivity, self.material)
        return _mesh(self.path, lambda name: self._field(name, state, 0))

    def solution(self, state: int = -1, field: str | None = None) -> Array:
        """A field at each vertex; by default the first."""
        return self._field(self._paths(field).values, state, len(self.points))

    def flux(self, state: int = -1, field: str | None = None) -> Array:
        """-K grad u in each cell, as rows of x and y."""
        return self._field(self._paths(field).flux, state, len(self.material))[:, :2].copy()

    def rank(self, state: int = -1) -> Array:
        """The rank that owned each cell, which a restart may change."""
        return self._field("CellData/rank", state, len(self.material))

    def sample(self, points: ArrayLike, state: int = -1, field: str | None = None) -> Array:
        """A field at `points`, shape (n, 2), at the full order of the elements. It is NaN outside the mesh."""
        from pvem.formula.condition import TOLERANCE
        from pvem.space.locate import as_points

        return saved_state(self, state, field)(as_points(points), TOLERANCE)

    def _paths(self, field: str | None) -> FieldPaths:
        from pvem.output.vtkhdf import paths_of

        return paths_of(self.fields, field_of(self, field))

    def _index(self, state: int) -> int:
        count = len(self.times)
        if not -count <= operator.index(state) < count:
            raise InputError(f"{self.path} has {count} states and no state {state}; give an index into `times`")
        return state % count

    def _field(self, name: str, state: int, size: int) -> Array:
        """`size` is that of a state, if all have one mesh."""
        from pvem.output.vtkhdf import firsts_of

        state = self._index(state)
        with _opened(self.path) as root:
            if self._firsts:
                is_same = tuple(firsts_of(root)[: state + 2]) == self._firsts[: state + 2]
            else:
                counts = root["NumberOfPoints"][0], root["NumberOfCells"][0]
                is_same = counts == (len(self.points), len(self.material)) and not firsts_of(root)
            if not is_same or self.times[state] not in _times(root)[state:][:1]:
                raise InputError(f"another run has replaced {self.path}; read it again")
            rows = _rows(name, self._firsts, state) if self._firsts else slice(state * size, (state + 1) * size)
            return root[name][rows]


def field_of(result: SavedResult, chosen: str | None) -> str:
    """The name of a field that the result has, by default its first."""
    if chosen is not None and chosen not in result.fields:
        raise InputError(f"{result.path} has no field '{chosen}'; {suggest(str(chosen), result.fields)}")
    return chosen or result.fields[0]


def saved_state(result: SavedResult, state: int = -1, field: str | None = None) -> SavedState:
    """A field as a function of position."""
    import numpy as np

    from pvem.mesh.polygons import Mesh
    from pvem.output.saved_state import SavedState

    paths = result._paths(field)
    with _opened(result.path) as root:
        has_full_order = paths.on_sides in root
    mesh = result.mesh(state)
    sizes = len(mesh.connectivity), len(mesh.material)
    parts = [
        result._field(name, state, size) if has_full_order else np.empty((size, 0))
        for name, size in zip((paths.on_sides, paths.moments), sizes)
    ]
    return SavedState(Mesh.untagged(*mesh[:3]), result.solution(state, field), *parts)


def read_result(folder: str | os.PathLike[str]) -> SavedResult:
    """What a run has saved so far, from its output folder or its .vtkhdf file. The run may be going, or killed."""
    path = Path(os.path.expanduser(folder)).absolute()
    if not os.path.exists(path):
        raise InputError(f"{folder} does not exist; name the output folder of a run")
    path = path / SERIES if path.is_dir() else path
    if not os.path.exists(path):
        raise InputError(f"{folder} holds no {SERIES}; name the output folder of a run, or wait for its first state")
    from pvem.output.vtkhdf import field_names, firsts_of

    with _opened(path) as root:
        fields = field_names(root.file)
        if not len(times := _times(root)):
            raise InputError(f"{path} holds no state yet; wait for the run to save one")
        firsts = tuple(firsts_of(root)[: len(times) + 1])
        mesh = _mesh(path, lambda name: root[name][_rows(name, firsts, len(times) - 1) if firsts else slice(None)])
    is_renamed = path.name != SERIES  # a copy, which the files beside it do not describe
    summary = None if is_renamed else _summary(path.with_name(SUMMARY))
    history = {} if is_renamed else _history(path.with_name(HISTORY))
    return SavedResult(path, summary, history, times, *mesh, fields, firsts)


def _mesh(path: Path, read: Callable[[str], Array]) -> SavedMesh:
    points, *cells = map(read, ("Points", "Offsets", "Connectivity", "CellData/material"))
    _check_cells(path, len(points), *cells)
    return SavedMesh(points[:, :2].copy(), *cells)


def _rows(name: str, firsts: tuple[Counts, ...], state: int) -> slice:
    """Of a state in a dataset of a changing series."""
    from pvem.output.vtkhdf import first_row

    return slice(first_row(name, firsts[state], state), first_row(name, firsts[state + 1], state + 1))


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    from pvem.output.vtkhdf import FORMAT_VERSION, opened

    with _reading(path), opened(path) as file:
        _check_version(path, file["pvem"].attrs["format_version"], FORMAT_VERSION)
        yield file["VTKHDF"]


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except PvemError:
        raise
    except (OSError, LookupError, ValueError, TypeError, RuntimeError, OverflowError) as error:
        if isinstance(error, PermissionError | FileNotFoundError) and error.errno:
            raise InputError(f"cannot read {path}: {os.strerror(error.errno)}; check the file") from None
        raise InputError(
            f"{path} is damaged, or pvem did not write it; copy it again, or name a run's folder"
        ) from None


def _check_version(path: Path, version: int, newest: int) -> None:
    if version > newest:
        raise InputError(f"{path} has format version {version}, and this pvem reads up to {newest}; upgrade pvem")


def _check_cells(path: Path, vertices: int, offsets: Array, connectivity: Array, material: Array) -> None:
    """Compiled code follows these indices unchecked."""
    with _reading(path):
        if len(offsets) != len(material) + 1 or offsets[0] != 0 or offsets[-1] != len(connectivity):
            raise ValueError
        if (offsets[1:] - offsets[:-1]).min() < 3 or connectivity.min() < 0 or connectivity.max() >= vertices:
            raise ValueError


def _times(root: Any) -> Array:
    return root["Steps/Values"][: root["Steps"].attrs["NSteps"]]


def _summary(path: Path) -> dict[str, Any] | None:
    if not path.exists():
        return None
    with _reading(path):
        summary = json.loads(path.read_bytes())
        _check_version(path, summary["format_version"], SUMMARY_VERSION)
    return summary


def _history(path: Path) -> dict[str, Array] | str:
    import numpy as np

    try:
        names, rows = read_table(path)
    except InputError as error:
        return str(error)
    except ValueError:
        return f"{path} is damaged, or was saved by another program; it needs commas between its columns, and numbers"
    return dict(zip(names, np.array(rows, float).reshape(len(rows), len(names)).T.copy()))
