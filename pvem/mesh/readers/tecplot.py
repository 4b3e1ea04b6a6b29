"""Tecplot text: the names of the variables, and then zones, each a list of KEY=VALUE and a run of numbers.

The numbers are the variables, node by node (POINT) or one after another (BLOCK), and then the cells. A zone may take
variables or cells from an earlier zone. Commas count as blanks, 3*1.5 is 1.5 three times, and indices start at 1.
"""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from pvem.base.arrays import Array, offsets_of
from pvem.base.errors import InputError
from pvem.mesh.draft import Draft, Groups, overlay
from pvem.mesh.lookup import positions
from pvem.mesh.readers.cell_data import groups_in_data
from pvem.mesh.readers.elements import SOLID, Elements, join, standard_shape, to_draft
from pvem.mesh.readers.scanner import Scanner
from pvem.mesh.readers.tecplot_zones import END_OF_RECORD, STRING, ZoneHeader, unquoted
from pvem.mesh.readers.text import plain_text, quote, read_bytes

_AXIS = re.compile(r"(?:coordinate|coord|position)?[ _]?([xyz])(?:[-_ ]?coord(?:inate)?)? *(?:[\[(].*)?", re.IGNORECASE)
_REPETITION = re.compile(rb"(?<!\S)(\d{1,18})\*(\S+)")
_MOST_NUMBERS_PER_BYTE = 100
_SHAPES = {"LINESEG": (1, 2), "TRIANGLE": (2, 3), "QUADRILATERAL": (2, 4)}  # dimension and nodes


@dataclass(frozen=True, eq=False)
class _Zone:
    header: ZoneHeader
    variables: dict[int, Array]  # by number from 0. A shared one is the very array of the earlier zone.
    elements: Elements

    @property
    def is_lines(self) -> bool:
        return bool((self.elements.shapes[:, 0] < 2).all())


def read(path: Path) -> Draft:
    file_header, scanner = _split_at_first_zone(plain_text(read_bytes(path), ()))
    if _outside_strings(rb"\bFILETYPE\s*=\s*SOLUTION\b", file_header):
        raise InputError("a Tecplot solution file holds no mesh; name the grid file that goes with it")
    names = _variable_names(file_header)
    zones: list[_Zone] = []
    while scanner.skip_to(rb"(?im)^[ \t]*ZONE\b"):
        header = ZoneHeader(scanner, len(names), len(zones))
        numbers = _spelt_out(scanner.section(END_OF_RECORD), _MOST_NUMBERS_PER_BYTE * len(scanner.data))
        zones.append(_Zone(header, _variables(numbers, header, zones), _elements(numbers, header, zones)))
        if not header.has_neighbour_lists:
            numbers.expect_no_number("the zone's values or cells")
    # Of zones that are steps in time, the first count.
    first = next((zone.header.time for zone in zones if zone.header.time is not None), None)
    kept = [zone for zone in zones if zone.header.time in (None, first)]
    notes = (f"took the zones of time {first:g}, and left out those of other times",) if kept != zones else ()
    return replace(_joined(kept, names), notes=notes)


def _outside_strings(pattern: bytes, text: bytes) -> re.Match[bytes] | None:
    matches = re.finditer(rb"(?im)%b|(?P<wanted>%b)" % (STRING, pattern), text)
    return next((match for match in matches if match["wanted"]), None)


def _split_at_first_zone(text: bytes) -> tuple[bytes, Scanner]:
    """The file's header and the rest, which may start on the same line. Tecplot ignores any later header."""
    zone = _outside_strings(rb"^[ \t]*ZONE\b|\bZONE[ \t,]+\w+\s*=", text)
    end = zone.start() if zone else len(text)
    return text[:end], Scanner(text[end:], first_line=1 + text.count(b"\n", 0, end))


def _variable_names(file_header: bytes) -> list[str]:
    found = _outside_strings(rb"\bVARIABLES\s*=", file_header)
    if not found:
        raise InputError('the file does not name its variables; start it with a line such as VARIABLES = "X" "Y"')
    scanner = Scanner(file_header)
    scanner.position = found.end()
    listed = scanner.section(END_OF_RECORD).data
    if setting := _outside_strings(rb"\b(?:TITLE|FILETYPE)\s*=", listed):
        listed = listed[: setting.start()]
    return [unquoted(word) for word in re.findall(STRING + rb"|[^\s,]+", listed)]


def _spelt_out(numbers: Scanner, most: int) -> Scanner:
    data = numbers.data.replace(b",", b" ")
    if b"*" in data:
        if sum(int(count) for count, _ in _REPETITION.findall(data)) > most:
            raise numbers.fault("a repetition such as 3*1.5 in this zone is too long for the mesh; correct its count")
        data = _REPETITION.sub(lambda match: int(match[1]) * (match[2] + b" "), data)
    return Scanner(data, first_line=numbers.first_line)


def _variables(numbers: Scanner, header: ZoneHeader, earlier: list[_Zone]) -> dict[int, Array]:
    def count(variable: int) -> int:
        return header.cells if variable in header.cell_centred else header.nodes

    if header.is_block:
        variables = {variable: numbers.floats(count(variable), "the zone's values") for variable in header.listed}
    else:
        rows = numbers.floats(header.nodes * len(header.listed), "the zone's values")
        variables = {variable: rows[column :: len(header.listed)] for column, variable in enumerate(header.listed)}
    for variable, zone in header.shared.items():
        if (values := earlier[zone].variables.get(variable)) is not None:
            if variable in earlier[zone].header.cell_centred:
                header.cell_centred.add(variable)
            if len(values) != count(variable):
                raise header.fault(f"it shares variable {variable + 1} with a zone of another size; correct its counts")
            variables[variable] = values
    if header.nodes > max(map(len, variables.values()), default=0):
        raise header.fault("it has no values at its nodes; give it coordinates")
    return variables


def _elements(numbers: Scanner, header: ZoneHeader, earlier: list[_Zone]) -> Elements:
    if header.kind in ("TETRAHEDRON", "BRICK", "POLYHEDRON") or len(header.extents) == 3:
        raise InputError(SOLID.format(f"it has a solid zone of type {header.kind}"))
    if header.kind == "ORDERED":
        return _lattice(header)
    if header.cells_from is not None:
        elements = earlier[header.cells_from].elements
    elif header.kind == "POLYGON":
        elements = _polygons(numbers, header)
    elif header.kind in _SHAPES:
        dimension, size = _SHAPES[header.kind]
        rows = numbers.integers(header.cells * size, "the zone's cells").reshape(-1, size) - 1
        elements = Elements.alike(rows, standard_shape(dimension, size), {})
    else:
        raise header.fault(f"the type {quote(header.kind)} is not supported; save triangles or quadrilaterals")
    if len(elements.starts) != header.cells:
        raise header.fault("it shares the cells of a zone of another size; correct its counts")
    for node in elements.nodes[(elements.nodes < 0) | (elements.nodes >= header.nodes)][:1]:
        raise header.fault(f"a cell uses node {node + 1}, but the nodes are 1 to {header.nodes}")
    return elements


def _lattice(header: ZoneHeader) -> Elements:
    """The first index runs fastest."""
    index = np.arange(header.nodes).reshape(header.extents[::-1] or -1)
    if index.ndim == 1:
        return Elements.alike(np.column_stack([index[:-1], index[1:]]), standard_shape(1, 2), {})
    corners = np.stack([index[:-1, :-1], index[:-1, 1:], index[1:, 1:], index[1:, :-1]], axis=-1)
    return Elements.alike(corners.reshape(-1, 4), standard_shape(2, 4), {})


def _polygons(numbers: Scanner, header: ZoneHeader) -> Elements:
    """The ends of each edge, then the cell on the left of each, then that on the right, where 0 or less is none."""
    count = header.count("FACES")
    edges = numbers.integers(2 * count, "the zone's faces").reshape(-1, 2) - 1
    cells = numbers.integers(2 * count, "the cells beside the faces") - 1
    starts, ends = np.concatenate([edges, edges[:, ::-1]])[cells >= 0].T
    cells = cells[cells >= 0]
    broken = header.fault("its faces do not make one ring round each cell; check their left and right elements")
    present, sides, sizes = np.unique(cells, return_index=True, return_counts=True)
    if len(present) != header.cells or cells.max(initial=-1) >= header.cells:
        raise broken
    following = positions(cells * header.nodes + starts, cells * header.nodes + ends)
    offsets = offsets_of(sizes)
    rings = np.empty(len(cells), int)
    walking = np.arange(header.cells)
    for step in range(sizes.max(initial=0)):
        walking = walking[sizes[walking] > step]
        rings[offsets[walking] + step] = sides[walking]
        sides[walking] = following[sides[walking]]
    if (following < 0).any() or len(np.unique(rings)) < len(rings):
        raise broken
    return Elements.polygons(sizes, starts[rings], {})


def _joined(zones: list[_Zone], names: list[str]) -> Draft:
    axes: dict[str, int] = {}
    for variable, name in enumerate(names):
        if axis := _AXIS.fullmatch(name):
            axes.setdefault(axis[1].lower(), variable)
    if len(axes) < 2:
        raise InputError(f"the variables {quote(', '.join(names))} have no two coordinates; name those X and Y")

    points = [np.empty((0, len(axes)))]
    first_nodes: dict[tuple[int, ...], int] = {}  # for each set of coordinates, which several zones may share
    blocks: dict[tuple[int, int], tuple[_Zone, Elements]] = {}
    for zone in sorted(zones, key=lambda zone: zone.is_lines):
        columns = [zone.variables.get(axes[axis]) for axis in sorted(axes)]  # a passive variable is 0
        if zone.header.cell_centred & set(axes.values()):
            raise zone.header.fault("its coordinates are cell-centred; save them at the nodes")
        key = tuple(map(id, columns))
        if key not in first_nodes:
            first_nodes[key] = sum(map(len, points))
            points.append(np.column_stack([np.zeros(zone.header.nodes) if own is None else own for own in columns]))
        groups: Groups = {(zone.header.title,): np.arange(len(zone.elements.starts))} if zone.header.title else {}
        block = replace(zone.elements, nodes=zone.elements.nodes + first_nodes[key], groups=groups)
        # A zone that shares both the coordinates and the cells of another adds nothing.
        blocks.setdefault((first_nodes[key], id(zone.elements)), (zone, block))

    all_points = np.concatenate(points)
    elements = join([block for _, block in blocks.values()])
    if lines := sum(len(block.nodes) for zone, block in blocks.values() if zone.is_lines):
        # A zone of lines has points of its own, and tags the edges between the cells' points that equal them.
        _, firsts, same = np.unique(all_points, axis=0, return_index=True, return_inverse=True)
        elements.nodes[-lines:] = firsts[same.ravel()[elements.nodes[-lines:]]]
    data = _cell_data([zone for zone, _ in blocks.values() if not zone.is_lines], names)
    return to_draft(all_points, replace(elements, groups=overlay(groups_in_data(data), elements.groups)), base=1)


def _cell_data(zones: list[_Zone], names: list[str]) -> dict[str, Array]:
    """The variables that are cell-centred in every zone."""
    return {
        "_".join(name.split()): np.concatenate([zone.variables[variable] for zone in zones])
        for variable, name in enumerate(names)
        if zones and all(variable in zone.header.cell_centred and variable in zone.variables for zone in zones)
    }
