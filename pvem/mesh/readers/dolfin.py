"""DOLFIN XML: numbered <vertex> and <triangle> elements, and values on cells, edges or vertices.

Values are in the mesh's <domains>, or in files beside it: `plate_facet_region.xml` belongs to `plate.xml`. They come as

    <value cell_index local_entity value>    edge i of a cell lies opposite the i-th of its sorted vertices
    <entity index value>                     edges are numbered by their lower and then their higher vertex
"""

import re
from collections.abc import Iterator
from operator import attrgetter, itemgetter
from pathlib import Path

import numpy as np

from pvem.base.arrays import Array
from pvem.base.errors import InputError
from pvem.mesh.draft import Draft, Groups, as_integers, is_whole, join_groups, members_by_value, overlay
from pvem.mesh.readers.cell_data import groups_in_data
from pvem.mesh.readers.elements import SOLID
from pvem.mesh.readers.markup import Element, child, count_in, parse_xml
from pvem.mesh.readers.scanner import Scanner
from pvem.mesh.readers.text import quote, read_bytes
from pvem.mesh.topology import edge_keys

_OPPOSITE = np.array([[1, 2], [0, 2], [0, 1]])
_FUNCTION = re.compile(rb"<dolfin\b[^>]*>\s*<(mesh_?function|mesh_value_collection)\b")


def read(path: Path) -> Draft:
    root = parse_xml(read_bytes(path))
    if (mesh := root.find(".//mesh")) is None:
        raise InputError("there is no <mesh> in this file; name the mesh itself, and its tags are read from beside it")
    kind = mesh.get("celltype", "")
    if kind == "tetrahedron":
        raise InputError(SOLID.format("its cells are tetrahedra"))
    if kind != "triangle":
        raise InputError(f"the cell type {quote(kind)} is not supported; use triangles")
    # DOLFIN writes dim="2" for a surface in space too.
    has_z = count_in(mesh, "dim") == 3 or mesh.find("vertices/vertex[@z]") is not None
    points = _indexed(child(mesh, "vertices"), "vertex", *("xyz" if has_z else "xy"))
    triangles = as_integers(_indexed(child(mesh, "cells"), "triangle", "v0", "v1", "v2"), "vertex indices")

    groups: list[Groups] = [{}, {}, {}]  # by dimension
    data: list[dict[str, tuple[Array, Array]]] = [{}, {}, {}]
    entities = _Entities(triangles, len(points))
    for name, file in _function_files(path):
        try:
            dimension, members, values = entities.values(parse_xml(read_bytes(file))[0])
        except InputError as error:
            raise InputError(f"in {file.name}, which is read with it: {error}") from None
        data[dimension][name] = members, values
    for dimension, functions in enumerate(data):
        found = groups_in_data({name: values for name, (_, values) in functions.items()})
        groups[dimension] = {tags: functions[tags[0].rpartition("=")[0]][0][slots] for tags, slots in found.items()}
    for collection in mesh.iterfind("domains/*"):
        dimension, members, values = entities.values(collection)
        by_value = members_by_value(as_integers(values, "the values of <domains>"))
        own = join_groups(((str(value), f"domains={value}"), members[slots]) for value, slots in by_value.items())
        groups[dimension] = overlay(groups[dimension], own)
    notes = ("ignored the arrays in its <data>",) if mesh.find("data/*") is not None else ()
    offsets = np.arange(0, triangles.size + 1, 3)
    return Draft(points, offsets, triangles.ravel(), groups[2], groups[1], groups[0], notes=notes)


def _function_files(path: Path) -> Iterator[tuple[str, Path]]:
    """The name and file of each function of this mesh. Those of `plate_fine.xml` are not `plate.xml`'s."""
    stem = re.sub(r"(?i)\.xml(\.gz)?$", "", path.name)
    pattern = re.compile(re.escape(stem) + r"_([^.]+)\.(?i:xml(\.gz)?)")
    files = {match[1]: file for file in sorted(path.parent.iterdir()) if (match := pattern.fullmatch(file.name))}
    heads = {name: _head(file) for name, file in files.items() if file.is_file()}
    meshes = tuple(f"{name}_" for name, head in heads.items() if re.search(rb"<mesh\s", head))
    for name, head in heads.items():
        if _FUNCTION.search(head) and not name.startswith(meshes):
            yield name, files[name]


def _head(path: Path) -> bytes:
    return re.sub(rb"(?s)<!--.*?-->", b"", read_bytes(path, 2**16))


class _Entities:
    def __init__(self, triangles: Array, vertex_count: int) -> None:
        self.corners = np.sort(triangles, axis=1)
        self.vertex_count = vertex_count

    def values(self, function: Element) -> tuple[int, Array, Array]:
        """The dimension of a function; its vertices, pairs of vertices or cells; and its value on each."""
        function = next(function.iter("mesh_value_collection"), function)
        dimension = count_in(function, "dim")
        if dimension > 2:
            raise InputError("the function is not one of a 2D mesh; move the file away")
        if function.tag == "mesh_value_collection":
            rows = _table(function, "value", "cell_index", "local_entity", "value")
            cells, local = as_integers(rows[:, :2], "the places of values").T
            if not ((cells >= 0) & (cells < len(self.corners)) & (local >= 0) & (local < 3)).all():
                raise InputError("a <value> lies outside the mesh; write the tags again")
            edges = self.corners[cells[:, None], _OPPOSITE[local]]
            members = [self.corners[cells, local], edges, cells][dimension]
            values = rows[:, 2]
        else:
            values = _indexed(function, "entity", "value").ravel()
            count = len(self.corners) if dimension else self.vertex_count
            members = self.edges(values) if dimension == 1 else np.arange(count)
            if len(values) != len(members):
                raise InputError(f"there are {len(values)} values for {len(members)} entities; move the file away")
        if function.get("type") not in ("double", "float"):
            kept = is_whole(values)  # DOLFIN leaves 2**64 - 1 where nothing is marked
            return dimension, members[kept], values[kept].astype(np.int64)
        return dimension, members, values

    def edges(self, values: Array) -> Array:
        """The edges in DOLFIN's order, shape (edges, 2).

        Old versions numbered edges as the cells meet them, and a file does not say which wrote it. So refuse values
        that make more sense in that order: the marked edges join up better, or only then all lie on the boundary.
        """
        pairs = self.corners[:, _OPPOSITE].reshape(-1, 2)
        _, firsts, uses = np.unique(edge_keys(pairs, self.vertex_count), return_index=True, return_counts=True)
        edges = pairs[firsts]
        if len(values) == len(edges) > 0:
            distinct, counts = np.unique(values, return_counts=True)
            marked = np.flatnonzero(values != distinct[np.argmax(counts)])
            old = np.argsort(firsts)[marked]
            join_better = 1.25 * len(np.unique(edges[old])) < len(np.unique(edges[marked]))
            if len(marked) > 4 and (join_better or uses[old].max() < uses[marked].max()):
                raise InputError("its edges are numbered as by an old DOLFIN; run dolfin-convert again")
        return edges


def _indexed(parent: Element, tag: str, *attributes: str) -> Array:
    """The attributes of children that have an `index`, in its order, shape (size, attributes)."""
    rows = _table(parent, tag, "index", *attributes)
    order = np.argsort(rows[:, 0])
    if len(rows) != count_in(parent, "size") or not np.array_equal(rows[order, 0], np.arange(len(rows))):
        raise InputError(f"<{parent.tag}> must have one <{tag}> for each index below its size; write the file again")
    return rows[order, 1:]


def _table(parent: Element, tag: str, *attributes: str) -> Array:
    """Two or more numeric attributes of the children, shape (children, attributes)."""
    children = parent.findall(tag)
    try:
        text = "\n".join(map(" ".join, map(itemgetter(*attributes), map(attrgetter("attrib"), children))))
    except KeyError as error:
        raise InputError(f"a <{tag}> has no {error.args[0]}; write the file again") from None
    scanner = Scanner(text.replace("true", "1").replace("false", "0").encode())
    try:
        lines = scanner.lines(len(children), f"<{tag}>")
        lines.require(lines.widths == len(attributes), "each attribute must be one number")
    except InputError as error:
        raise InputError(str(error).replace("line", f"<{tag}> number", 1)) from None
    return lines.values.reshape(-1, len(attributes))
