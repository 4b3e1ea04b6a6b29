"""The files of Shewchuk's Triangle, which share a name. Each list is a line of counts and then numbered lines.

    .node    vertices, dimension, attributes, markers (0 or 1)    number, x, y, attributes, marker
    .ele     triangles, nodes (3 or 6), attributes                number, nodes, attributes
    .edge    edges, markers (0 or 1)                              number, two nodes, marker
    .poly    a list like .node's, with no vertices in a file that Triangle wrote; then one like .edge's

The last attribute of a triangle is its region. The marker 0 means none.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from pvem.base.arrays import Array
from pvem.base.errors import InputError
from pvem.mesh.draft import Draft, Groups, is_whole, members_by_value, numbered_groups
from pvem.mesh.readers.cell_data import MAX_TAG_VALUES
from pvem.mesh.readers.elements import SOLID, Elements, index_nodes, join, standard_shape, to_draft
from pvem.mesh.readers.scanner import Lines, Scanner
from pvem.mesh.readers.text import plain_text, read_bytes

_QUADRATIC = [0, 1, 2, 5, 3, 4]  # the node in the middle of a side is listed by the opposite corner


def read(path: Path) -> Draft:
    with _part(path, ".node") as scanner:
        (_, dimension, attributes, markers), vertices = _list(scanner, "the vertices", [2, 0, 0])
        if dimension != 2:
            raise InputError(SOLID.format("its vertices have three coordinates, as TetGen's do"))
        vertices.require(vertices.widths >= 3 + attributes + markers, "the vertex has too few numbers")
        numbers = vertices.integers(0)
        points = vertices.columns(1, 2)
        marked = members_by_value(vertices.integers(3 + attributes)) if markers else {}
    with _part(path, ".ele") as scanner:
        (_, size, attributes), lines = _list(scanner, "the triangles", [3, 0])
        if size not in (3, 6):
            raise InputError(f"triangles with {size} nodes are not supported; use 3 or 6")
        rows = lines.runs(1, np.full(len(lines.widths), size)).reshape(-1, size)
        regions = _regions(lines.columns(size + attributes, 1).ravel()) if attributes else {}
        rows = rows[:, _QUADRATIC] if size == 6 else rows
        cells = Elements.alike(rows, standard_shape(2, size), regions, lines.integers(0))
    boundary = _marked_edges(path)
    if boundary is None:
        boundary = Elements.node_sets({(str(marker),): numbers[own] for marker, own in marked.items() if marker})
    return to_draft(points, index_nodes(join([cells, boundary]), numbers, points), base=int(numbers[:1].sum()))


def _marked_edges(path: Path) -> Elements | None:
    for suffix in (".edge", ".poly"):
        if not _sibling(path, suffix).is_file():
            continue
        with _part(path, suffix) as scanner:
            if suffix == ".poly" and scanner.lines(1, "the header").integers(0)[0]:
                continue  # an input to Triangle, whose segments are not this mesh's edges
            (_, markers), lines = _list(scanner, "the edges", [0], is_last=suffix == ".edge")
            if markers:
                groups = numbered_groups(lines.integers(3))
                groups.pop(("0",), None)
                return Elements.tagged_lines(np.column_stack([lines.integers(1), lines.integers(2)]), groups)
    return None


def _list(scanner: Scanner, what: str, defaults: list[int], is_last: bool = True) -> tuple[list[int], Lines]:
    """The line of counts, with defaults for those after the first that it leaves out; and the lines of the list."""
    header = scanner.lines(1, "the header").as_integers()
    header.require(header.values.min(keepdims=True) >= 0, "a count is negative")
    given = header.values.tolist()[: 1 + len(defaults)]
    lines = scanner.lines(given[0], what)
    if is_last:
        scanner.expect_no_number(what)
    return given + defaults[len(given) - 1 :], lines


def _regions(values: Array) -> Groups:
    if is_whole(values).all():
        return numbered_groups(values.astype(np.int64))
    distinct, index = np.unique(values, return_inverse=True)
    if len(distinct) > MAX_TAG_VALUES:  # a field, and no regions
        return {}
    return {(str(distinct[slot]).removesuffix(".0"),): members for slot, members in members_by_value(index).items()}


def _sibling(path: Path, suffix: str) -> Path:
    """The file of the same name with another extension, in either case, and with the same compression."""
    packing = path.suffix if path.suffix.lower() == ".gz" else ""
    plain = path.with_suffix("") if packing else path
    if plain.suffix.lower() == suffix:
        return path
    upper = plain.with_suffix(suffix.upper() + packing)
    return upper if upper.is_file() else plain.with_suffix(suffix + packing)


@contextmanager
def _part(path: Path, suffix: str) -> Iterator[Scanner]:
    """Put the name of the file before whatever is wrong with it."""
    file = _sibling(path, suffix)
    if not file.is_file():
        raise InputError(
            f"{file.name} is missing; run Triangle, and keep the .node and .ele files that it writes together"
        )
    try:
        yield Scanner(plain_text(read_bytes(file)))
    except InputError as error:
        raise InputError(f"in {file.name}, {error}" if file != path else str(error)) from None
