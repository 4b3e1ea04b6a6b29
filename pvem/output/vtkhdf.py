"""The layout of solution.vtkhdf, and changes to it that a kill cannot corrupt.

Room for every planned state is laid out at the start, as a sparse file. Saving a state then touches none of HDF5's
own structures: it fills bytes that nothing refers to yet, and at last raises the count of states in place.

A series whose mesh changes has a mesh for each state, and tables of where each state starts in the datasets.
"""

import errno
import json
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from pvem.base.files import sync

FORMAT_VERSION = 3  # a file gets the lowest that holds it: 2 brought several fields, and 3 a changing mesh
POLYGON = 7
RANK = "CellData/rank"


class FieldPaths(NamedTuple):
    """A field's datasets, each with a part for every state. The last two exist above order 1; see `SavedState`."""

    values: str
    flux: str
    on_sides: str
    moments: str


def paths_of(fields: Sequence[str], name: str) -> FieldPaths:
    suffix = "" if name == fields[0] else f"_{name}"
    return FieldPaths(
        f"PointData/{name}", f"CellData/flux{suffix}", f"/pvem/on_sides{suffix}", f"/pvem/moments{suffix}"
    )


def field_names(file: Any) -> tuple[str, ...]:
    return tuple(json.loads(file["pvem"].attrs.get("fields", '["u"]')))


class Counts(NamedTuple):
    points: int
    cells: int
    sides: int


class Layout(NamedTuple):
    counts: Counts
    capacity: int
    times: list[float]
    starts: dict[str, int]  # of each dataset's bytes in the file
    state_bytes: dict[str, int]
    # For a changing mesh.
    firsts: list[Counts]  # what comes before each state, and after the last; empty for one mesh
    room: Counts
    row_bytes: dict[str, int]


_NUMBERS = ("NumberOfPoints", "NumberOfCells", "NumberOfConnectivityIds")


def first_row(name: str, before: Counts, states: int) -> int:
    """Of a state in a dataset of a changing series, after that many states with these counts in all."""
    if name.startswith("Point"):
        return before.points
    if name.startswith(("Connectivity", "/pvem/on_sides")):
        return before.sides
    return before.cells + states * (name == "Offsets")


def firsts_of(root: Any) -> list[Counts]:
    """`Layout.firsts`."""
    if not root.file["pvem"].attrs.get("changing_mesh"):
        return []
    states = root["Steps"].attrs["NSteps"]
    sums = np.column_stack([np.cumsum(root[name][:states]) for name in _NUMBERS])
    return [Counts(0, 0, 0), *(Counts(*row) for row in sums.tolist())]


@contextmanager
def opened(path: Path, mode: str = "r") -> Iterator[Any]:
    """Open the file apart from any other use of it, and without a lock, which many network file systems lack.

    Given the path, HDF5 would refuse a file that the caller has open in another mode, as a notebook may.
    """
    with path.open(f"{mode}b", buffering=0) as raw, h5py.File(raw, mode) as file:
        yield file


@contextmanager
def _changing(path: Path, mode: str) -> Iterator[Any]:
    """When the disk fills as a file closes, h5py raises a RuntimeError with the cause buried in its text."""
    try:
        with h5py.File(path, mode, locking=False) if mode == "w" else opened(path, mode) as file:
            yield file
    except RuntimeError as error:
        number = re.search(r"errno = (\d+)", str(error))
        raise OSError(int(number[1]) if number else errno.EIO, str(error)) from None


def create(
    path: Path,
    counts: Counts,
    capacity: int,
    order: int,
    fields: Sequence[str],
    identity: dict[str, Any],
    is_changing: bool = False,
) -> None:
    """`identity` names the case and the mesh, for a restart that finds no checkpoint.

    The `counts` of a changing series are its room for all states together.
    """
    copies = 1 if is_changing else capacity
    text = json.dumps(identity).encode()
    points, cells, sides = counts
    datasets = {
        "Points": ((points, 3), "<f8"),
        "Connectivity": ((sides,), "<i8"),
        "Offsets": ((cells + (capacity if is_changing else 1),), "<i8"),
        "Types": ((cells,), "u1"),
        "CellData/material": ((cells,), "<i4"),
        RANK: ((copies * cells,), "<i4"),
    }
    sizes = {RANK: cells}  # of a state, in the datasets that VTK reads
    for paths in (paths_of(fields, name) for name in fields):
        sizes |= {paths.values: points, paths.flux: cells}
        datasets[paths.values] = (copies * points,), "<f8"
        datasets[paths.flux] = (copies * cells, 3), "<f8"
        if order > 1:
            datasets[paths.on_sides] = (copies * sides, order - 1), "<f8"
            datasets[paths.moments] = (copies * cells, order * (order - 1) // 2), "<f8"
    # HDF5 can crash if the disk fills under it, so first prove that there is room for its structures.
    path.write_bytes(bytes(len(fields) * (2**16 + (128 + 32 * is_changing) * capacity) + len(text)))
    with _changing(path, "w") as file:
        ours = file.create_group("pvem")
        ours.attrs["format_version"] = 1
        if list(fields) != ["u"]:
            ours.attrs["format_version"] = 2
            ours.attrs["fields"] = json.dumps(list(fields))
        if is_changing:
            ours.attrs["format_version"] = 3
            ours.attrs["changing_mesh"] = 1
        file["pvem/identity"] = np.frombuffer(text, np.uint8)
        root = file.create_group("VTKHDF")
        root.attrs["Version"] = np.array([2, 2], np.int64)
        root.attrs.create("Type", b"UnstructuredGrid", dtype=h5py.string_dtype("ascii", len("UnstructuredGrid")))
        for name, count in zip(_NUMBERS, counts):
            root[name] = np.zeros(capacity, np.int64) if is_changing else [count]
        _create_steps(root.create_group("Steps"), sizes, capacity)
        if is_changing:
            root["Steps/PartOffsets"][:] = np.arange(capacity)
        for name, (shape, dtype) in datasets.items():
            properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            root.create_dataset(name, shape, dtype, dcpl=properties)
        root["PointData"].attrs["Scalars"] = np.bytes_(fields[0].encode())
        root["CellData"].attrs["Vectors"] = np.bytes_("flux")


def _create_steps(steps: Any, sizes: dict[str, int], capacity: int) -> None:
    steps.attrs["NSteps"] = np.int64(0)
    steps.create_dataset("Values", data=[0.0], maxshape=(capacity,), chunks=(capacity,))
    state = np.arange(capacity)
    zeros = np.zeros(capacity, np.int64)
    for name in ("PartOffsets", "PointOffsets", "CellDataOffsets/material"):
        steps[name] = zeros
    steps["CellOffsets"] = zeros[:, None]
    steps["ConnectivityIdOffsets"] = zeros[:, None]
    steps["NumberOfParts"] = zeros + 1
    for path, size in sizes.items():
        steps[path.replace("Data/", "DataOffsets/")] = state * size


def inspect(path: Path) -> Layout:
    with opened(path) as file:
        root = file["VTKHDF"]
        counts = Counts(*(int(root[name][0]) for name in _NUMBERS))
        capacity = len(root["Steps/NumberOfParts"])
        times = root["Steps/Values"][: root["Steps"].attrs["NSteps"]].tolist()
        known = field_names(file)
        fields = [RANK, *(path for name in known for path in paths_of(known, name) if path in root)]
        names = ("Points", "Connectivity", "Offsets", "Types", "CellData/material", *fields)
        starts = {name: root[name].id.get_offset() for name in names}
        state_bytes = {name: root[name].nbytes // capacity for name in fields}
        room = Counts(*(len(root[name]) for name in ("Points", "Types", "Connectivity")))
        row_bytes = {name: root[name].nbytes // len(root[name]) for name in names}
        return Layout(counts, capacity, times, starts, state_bytes, firsts_of(root), room, row_bytes)


def place_states(path: Path, firsts: list[Counts], start: int) -> None:
    """Fill in the tables of a changing series from a state on. Nothing reads them there until `publish`."""
    table = np.array(firsts[start:], np.int64)
    states = slice(start, len(firsts) - 1)
    points, cells, sides = table[:-1].T
    with _changing(path, "r+") as file:
        root = file["VTKHDF"]
        steps = root["Steps"]
        for name, counts in zip(_NUMBERS, np.diff(table, axis=0).T):
            root[name][states] = counts
        for dataset in (steps["PointOffsets"], *steps["PointDataOffsets"].values()):
            dataset[states] = points
        for dataset in steps["CellDataOffsets"].values():
            dataset[states] = cells
        steps["CellOffsets"][states, 0] = cells
        steps["ConnectivityIdOffsets"][states, 0] = sides
    sync(path)


def identity(path: Path) -> dict[str, Any] | None:
    """What `create` was given, and the `time` of the last state. None if the file does not say."""
    try:
        with opened(path) as file:
            stored = json.loads(file["pvem/identity"][:].tobytes())
        return stored | {"time": max(inspect(path).times, default=0.0)}
    except (OSError, KeyError, RuntimeError, ValueError):
        return None


def publish(path: Path, times: list[float]) -> None:
    """Make the first len(times) states the series. A reader never counts more states than there are times."""
    with _changing(path, "r+") as file:
        steps = file["VTKHDF/Steps"]
        steps.attrs.modify("NSteps", min(len(times), steps.attrs["NSteps"]))
        file.flush()
        steps["Values"].resize((max(1, len(times)),))
        steps["Values"][: len(times)] = times
        file.flush()
        steps.attrs.modify("NSteps", len(times))
