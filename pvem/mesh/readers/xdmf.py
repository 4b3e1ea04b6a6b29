"""XDMF 2 and 3, with data in the XML, in HDF5 or in binary files.

meshio reads neither polygons nor the further grids in which FEniCS keeps the tags of cells and facets.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from pvem.base.arrays import Array
from pvem.base.errors import InputError
from pvem.mesh.draft import Draft, Groups, as_integers, join_groups
from pvem.mesh.readers.cell_data import groups_in_data
from pvem.mesh.readers.elements import SOLID, Elements, join, join_pieces, look_up, to_draft
from pvem.mesh.readers.formats import PARAVIEW
from pvem.mesh.readers.hdf5 import open_hdf5, values_of
from pvem.mesh.readers.lists import typed_lists
from pvem.mesh.readers.markup import Element, child, count_in, numbers_in, parse_xml
from pvem.mesh.readers.text import companion, quote, read_bytes
from pvem.mesh.readers.vtk_cells import vtk_elements

# XDMF's number: VTK's type, nodes (0 where the file says), names.
_TYPES = {
    1: (2, 0, ("polyvertex",)),
    2: (4, 0, ("polyline",)),
    3: (7, 0, ("polygon",)),
    4: (5, 3, ("triangle",)),
    5: (9, 4, ("quadrilateral",)),
    34: (21, 3, ("edge_3",)),
    35: (28, 9, ("quadrilateral_9", "quad_9")),
    36: (22, 6, ("triangle_6", "tri_6")),
    37: (23, 8, ("quadrilateral_8", "quad_8")),
}
_INTEGER_KINDS = {"Int": "i", "UInt": "u", "Char": "i", "UChar": "u"}
_SOLID_NUMBERS = {6, 7, 8, 9, 16, 38, 39, 40, 41, 48, 49, 50}


def read(path: Path) -> Draft:
    root = parse_xml(read_bytes(path))
    file = _File(root, path.parent)
    pieces: list[tuple[Array, list[Elements]]] = []
    node_sets: list[list[Elements]] = []  # of each piece
    for grid in _grids(child(root, "Domain")):
        geometry = grid.find("Geometry")
        topology = grid.find("Topology")
        if topology is not None and _topology_type(topology).endswith("mesh"):  # such as 2DCoRectMesh
            raise InputError(f"structured XDMF grids are not supported; {PARAVIEW}")
        # A grid without points of its own includes, or refers to, those of the mesh before it.
        if geometry is not None and "Reference" not in geometry.attrib:
            points = file.points(geometry)
            if not pieces or not np.array_equal(points, pieces[-1][0]):
                pieces.append((points, []))
                node_sets.append([])
        if not pieces:
            raise InputError("the first <Grid> has no <Geometry>; name the file that holds the mesh")
        blocks = pieces[-1][1]
        if topology is not None and "Reference" not in topology.attrib:
            blocks.append(file.elements(topology))
        if blocks:
            groups = [*blocks[-1].groups.items(), *file.groups(grid, len(blocks[-1].starts)).items()]
            blocks[-1] = replace(blocks[-1], groups=join_groups(groups))
        if groups_of_nodes := file.sets(grid, "Node"):
            node_sets[-1].append(Elements.node_sets(groups_of_nodes))
    joined = join_pieces([(points, join(blocks + sets)) for (points, blocks), sets in zip(pieces, node_sets)])
    unread = [each.get("Name", "") for each in root.iter("Set") if _set_type(each) not in ("Cell", "Node")]
    return to_draft(*joined, notes=[f"ignored the <Set> {quote(name)} of faces or edges" for name in unread])


def _is_untyped_integers(item: Element) -> bool:
    """DOLFIN writes a mesh function as text without its type."""
    return not item.attrib.keys() & {"DataType", "NumberType"} and not re.search(r"[^\d\s-]|\d{16}", item.text or ".")


def _item_type(item: Element) -> str:
    """Old files say `Type`, and mean either this or the type of the numbers."""
    old = item.get("Type", "Uniform")
    return item.get("ItemType", "Uniform" if old in ("Float", *_INTEGER_KINDS) else old)


def _topology_type(topology: Element) -> str:
    return topology.get("TopologyType", topology.get("Type", "")).lower()


def _set_type(element: Element) -> str:
    return element.get("SetType", element.get("Type", "Node"))


def _grids(parent: Element) -> Iterator[Element]:
    """The grids that are not collections; of a time series, only the first."""
    grids = parent.findall("Grid")
    is_series = parent.get("CollectionType") == "Temporal"
    if parent.find("{*}include[@href]") is not None and not (is_series and grids):
        raise InputError("grids that are included from other files are not supported; name such a file, or save as VTU")
    for grid in grids[:1] if is_series else grids:
        is_collection = grid.find("Grid") is not None or grid.get("GridType") in ("Collection", "Tree")
        yield from _grids(grid) if is_collection else [grid]


class _File:
    def __init__(self, root: Element, folder: Path) -> None:
        self.root = root
        self.folder = folder

    def points(self, geometry: Element) -> Array:
        kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
        arrays = [self.values(item).astype(float).ravel() for item in geometry.iterfind("DataItem")]
        if kind in ("XY", "XYZ") and len(arrays) == 1 and len(arrays[0]) % len(kind) == 0:
            return arrays[0].reshape(-1, len(kind))
        if kind in ("X_Y", "X_Y_Z") and len(arrays) == len(kind.split("_")) and len(set(map(len, arrays))) == 1:
            return np.column_stack(arrays)
        raise InputError(f"the <Geometry> of type {quote(kind)} does not hold a list of points; save it as XY or XYZ")

    def elements(self, topology: Element) -> Elements:
        name = _topology_type(topology)
        rows = as_integers(self.values(child(topology, "DataItem")), "vertex indices")
        if "Order" in topology.attrib:
            raise InputError("a <Topology> with its own Order of nodes is not supported; save the mesh as VTU")
        if name == "mixed":
            types, offsets, nodes = _split_mixed(rows.ravel())
        else:
            kind, size = next(((kind, size) for kind, size, names in _TYPES.values() if name in names), (0, 0))
            if name.startswith(("tet", "hex", "wedge", "pyramid", "polyhedron")):
                raise InputError(SOLID.format(f"its cells are of type {quote(name)}"))
            if not kind:
                raise InputError(
                    f"the topology {quote(name)} is not supported; save triangles, quadrilaterals or polygons"
                )
            size = size or count_in(topology, "NodesPerElement", str(rows.shape[-1] if rows.ndim > 1 else 0))
            if not size or rows.size % size:
                raise InputError(f"the {rows.size} indices of a <Topology> do not make cells of {size} nodes")
            types = np.full(rows.size // size, kind)
            offsets = np.arange(0, rows.size + 1, size)
            nodes = rows.ravel()
        if count_in(topology, "NumberOfElements", str(len(types))) != len(types):
            raise InputError(f"a <Topology> declares {topology.get('NumberOfElements')} cells but holds {len(types)}")
        base = count_in(topology, "BaseOffset", topology.get("Offset", "0"))
        return vtk_elements(types, offsets, nodes - base)[0]

    def groups(self, grid: Element, count: int) -> Groups:
        attributes = grid.findall("Attribute[@Center='Cell']")
        data = {
            attribute.get("Name", ""): self.values(child(attribute, "DataItem")).ravel() for attribute in attributes
        }
        if len(attributes) == 1 and _is_untyped_integers(child(attributes[0], "DataItem")):
            data = {name: as_integers(values, "the tags") for name, values in data.items()}
        groups = groups_in_data({name: values for name, values in data.items() if len(values) == count})
        for tags, members in self.sets(grid, "Cell").items():
            if ((members < 0) | (members >= count)).any():
                raise InputError(f"the <Set> {quote(tags[0])} lists a cell that does not exist")
            groups[tags] = members
        return groups

    def sets(self, grid: Element, kind: str) -> Groups:
        return join_groups(
            ((each.get("Name", "set"),), as_integers(self.values(child(each, "DataItem")).ravel(), "a <Set>'s members"))
            for each in grid.iterfind("Set")
            if _set_type(each) == kind
        )

    def values(self, item: Element) -> Array:
        if "Reference" in item.attrib:
            item = self.referent(item)
        item_type = _item_type(item)
        if item_type.lower() != "uniform":
            raise InputError(f"a <DataItem> of type {quote(item_type)} is not supported; save as VTU")
        words = item.get("Dimensions", "").split()
        if not words or not all(word.isascii() and word.isdigit() and len(word) < 19 for word in words[:9]):
            raise InputError("a <DataItem> has no valid Dimensions")
        shape = [int(word) for word in words[:9]]
        storage = item.get("Format", "XML")
        kind = _INTEGER_KINDS.get(item.get("DataType", item.get("NumberType", item.get("Type", ""))), "f")
        if storage == "XML":
            values = numbers_in(item, "a <DataItem>")
            values = values if kind == "f" else as_integers(values, "the values of an integer <DataItem>")
        else:
            values = self.stored(item, storage, kind, math.prod(shape))
        if values.size != math.prod(shape):
            raise InputError(f"a <DataItem> declares {math.prod(shape)} values but holds {values.size}; write it again")
        return values.reshape(shape) if values.size else values.ravel()

    def referent(self, item: Element) -> Element:
        target = ((item.text or "") if item.get("Reference") == "XML" else item.get("Reference", "")).strip()
        try:
            return child(self.root, "." + target.removeprefix("/Xdmf"))
        except (SyntaxError, TypeError, KeyError):
            raise InputError(f"cannot follow the reference {quote(target)}") from None

    def stored(self, item: Element, storage: str, kind: str, count: int) -> Array:
        source = (item.text or "").strip()
        name, _, dataset = source.rpartition(":") if storage == "HDF" else (source, "", "")
        path = companion(name, self.folder)
        try:
            if storage != "HDF":
                dtype = np.dtype((">" if item.get("Endian") == "Big" else "<") + kind + item.get("Precision", "4"))
                return np.fromfile(path, dtype, offset=count_in(item, "Seek", "0"))[:count]
            with open_hdf5(path, "HDF5") as file:
                if file[dataset].dtype.kind not in "iuf":
                    raise TypeError("the dataset does not hold numbers")
                return values_of(file[dataset])
        except (OSError, ValueError, TypeError) as error:
            raise InputError(f"cannot read {source!r}: {error}") from None


def _split_mixed(values: Array) -> tuple[Array, Array, Array]:
    """VTK's types, offsets and nodes from a list in which each cell starts with its type."""
    numbers, offsets, nodes = typed_lists(values, {number: size for number, (_, size, _) in _TYPES.items()}, _unknown)
    return look_up(numbers, lambda number: _TYPES[number][:1], 1).ravel(), offsets, nodes


def _unknown(number: int) -> InputError:
    if number in _SOLID_NUMBERS:
        return InputError(SOLID.format(f"it has solids of XDMF type {number}"))
    return InputError(f"cells of XDMF type {number} are not supported; save triangles, quadrilaterals or polygons")
