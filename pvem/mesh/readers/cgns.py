"""CGNS in HDF5: a tree of groups, each with its kind in the attribute `label` and its value in the dataset ` data`.

    CGNSBase_t / Zone_t / GridCoordinates_t      CoordinateX, CoordinateY and perhaps CoordinateZ
                          Elements_t             a type, a range of element numbers, and nodes counted from 1
                          ZoneBC_t / BC_t        a list or range of elements or of nodes
                          ZoneSubRegion_t        likewise

The names of sections, boundary conditions, subregions and their families are tags.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pvem.base.arrays import Array
from pvem.base.errors import InputError
from pvem.mesh.draft import Draft, join_groups
from pvem.mesh.readers.elements import SOLID, Elements, join, join_pieces, look_up, standard_shape, to_draft
from pvem.mesh.readers.formats import PARAVIEW
from pvem.mesh.readers.hdf5 import integers_of, open_hdf5, values_of
from pvem.mesh.readers.lists import typed_lists
from pvem.mesh.readers.text import padded_name, quote, read_bytes

_DATA = " data"
# Element type: dimension, nodes
_TYPES = {2: (0, 1), 3: (1, 2), 4: (1, 3), 5: (2, 3), 6: (2, 6), 7: (2, 4), 8: (2, 8), 9: (2, 9)}
_MIXED = 20
_POLYGONS = 22


def read(path: Path) -> Draft:
    if b"ADF Database" in read_bytes(path, 32):
        raise InputError("CGNS in the ADF container is not supported; convert it to HDF5 with cgnsconvert -h")
    with open_hdf5(path, "CGNS") as file:
        bases = _children(file, "CGNSBase_t")
        if len(bases) != 1:
            raise InputError(f"the file must have one CGNS base, not {len(bases)}; {PARAVIEW}")
        (base,) = bases.values()
        if integers_of(base[_DATA])[0] == 3:
            raise InputError(SOLID.format("its cells have dimension 3"))
        zones = _children(base, "Zone_t")
        pieces = [_zone(base, zone, name if len(zones) > 1 else "") for name, zone in zones.items()]
    return to_draft(*join_pieces(pieces), base=1)


def _zone(base: Any, zone: Any, zone_name: str) -> tuple[Array, Elements]:
    if _text(zone["ZoneType"]) != "Unstructured":
        raise InputError(f"structured CGNS zones are not supported; {PARAVIEW}")
    grid = zone["GridCoordinates"]
    if "CoordinateX" not in grid or "CoordinateY" not in grid:
        raise InputError(f"the coordinates are {', '.join(map(quote, grid))}; export Cartesian ones")
    points = np.column_stack([_coordinate(grid[f"Coordinate{axis}"]) for axis in "XYZ" if f"Coordinate{axis}" in grid])
    sections = _children(zone, "Elements_t")
    if any("Rind" in node and integers_of(node["Rind"][_DATA]).any() for node in (grid, *sections.values())):
        raise InputError("ghost nodes and elements (Rind) are not supported; export the mesh without them")

    blocks = [_section(name, section) for name, section in sections.items()]
    elements = join(sorted(blocks, key=lambda block: 0 if block.numbers is None else block.numbers[:1].sum()))
    numbers = np.empty(0, int) if elements.numbers is None else elements.numbers
    groups = list(elements.groups.items())
    if own := tuple(filter(None, [zone_name, *_families(base, zone)])):
        groups.append((own, np.flatnonzero(elements.shapes[:, 0] == 2)))
    node_sets = []
    for name, node, region in _regions(zone):
        tags = tuple(dict.fromkeys([name, *_families(base, node)]))
        on_elements = "ElementList" in region or "ElementRange" in region
        if on_elements or ("GridLocation" in region and _text(region["GridLocation"]) != "Vertex"):
            groups.append((tags, _members(region, numbers)))
        else:
            node_sets.append((tags, _members(region, 1 + np.arange(len(points)))))
    return points, join([replace(elements, groups=join_groups(groups)), Elements.node_sets(join_groups(node_sets))])


def _coordinate(array: Any) -> Array:
    """Normalised values come with the scale and the offset that restore them."""
    scale, offset = values_of(array["DataConversion"][_DATA]).ravel() if "DataConversion" in array else (1, 0)
    return values_of(array[_DATA]).astype(float).ravel() * scale + offset


def _section(name: str, section: Any) -> Elements:
    kind = int(integers_of(section[_DATA])[0])
    if kind != _MIXED and kind not in _TYPES:
        raise _unsupported(kind)
    nodes = integers_of(section["ElementConnectivity"][_DATA])
    if kind == _MIXED:
        kinds, offsets, nodes = typed_lists(nodes, {each: size for each, (_, size) in _TYPES.items()}, _unsupported)
        elements = Elements(nodes - 1, offsets[:-1], look_up(kinds, lambda each: standard_shape(*_TYPES[each])))
    else:
        elements = Elements.alike(nodes.reshape(-1, _TYPES[kind][1]) - 1, standard_shape(*_TYPES[kind]), {})
    first, last = integers_of(section["ElementRange"][_DATA])
    members = np.arange(len(elements.starts))
    if last - first + 1 != len(members):
        raise ValueError(f"the range of section {quote(name)} does not fit its elements")
    return replace(elements, groups={(name,): members}, numbers=first + members)


def _unsupported(kind: int) -> InputError:
    if kind == _POLYGONS:
        return InputError(f"CGNS polygons (NGON_n) are not supported; {PARAVIEW}")
    return InputError(f"CGNS element type {kind} is not supported; use triangles and quadrilaterals of order 1 or 2")


def _regions(zone: Any) -> list[tuple[str, Any, Any]]:
    """Each boundary condition and subregion: its name, its node, and the node that lists its members."""
    containers = _children(zone, "ZoneBC_t").values()
    conditions = [item for container in containers for item in _children(container, "BC_t").items()]
    regions = [(name, node, node) for name, node in conditions]
    for name, node in _children(zone, "ZoneSubRegion_t").items():
        if "PointList" in node or "PointRange" in node:
            regions.append((name, node, node))
        elif "BCRegionName" in node:
            regions += [(name, node, listing) for own, listing in conditions if own == _text(node["BCRegionName"])]
    return regions


def _members(region: Any, numbers: Array) -> Array:
    """The indices of the numbers that a region lists."""
    for name in ("PointRange", "ElementRange"):
        if name in region:
            first, last = integers_of(region[name][_DATA])
            return np.flatnonzero((numbers >= first) & (numbers <= last))
    listed = region["PointList" if "PointList" in region else "ElementList"]
    return np.flatnonzero(np.isin(numbers, integers_of(listed[_DATA])))


def _families(base: Any, node: Any) -> list[str]:
    """The families of a node, and those that they belong to in turn, as Gmsh writes its physical names."""
    own = [_text(name) for name in _children(node, "FamilyName_t", "AdditionalFamilyName_t").values()]
    families = _children(base, "Family_t")
    parents = [_children(families[name], "FamilyName_t") for name in own if name in families]
    return own + [_text(name) for names in parents for name in names.values()]


def _children(node: Any, *labels: str) -> dict[str, Any]:
    children = {name: child for name, child in node.items() if not name.startswith(" ")}
    for name, child in children.items():
        if padded_name(bytes(child.attrs.get("type", b""))) == "LK":
            raise InputError(f"the link {quote(name)} is not supported; resolve links with cgnsconvert -l")
    return {
        name: child for name, child in children.items() if padded_name(bytes(child.attrs.get("label", b""))) in labels
    }


def _text(node: Any) -> str:
    return padded_name(values_of(node[_DATA]).tobytes())
