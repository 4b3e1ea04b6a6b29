"""Finite elements of any order as polygons and lines: the common ground of most formats."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from pvem.base.arrays import Array, group_of, offsets_of, ranges
from pvem.base.errors import InputError
from pvem.mesh.draft import Draft, Groups, join_groups, members_by_value
from pvem.mesh.lookup import positions
from pvem.mesh.topology import edge_keys

SOLID = "this is a 3D mesh ({}); pvem needs a 2D mesh, so mesh a plane section instead"
NODE_SET = -1  # in place of a dimension: the element is a set of nodes

# (dimension, nodes): corners and order, as nearly every format has them.
_STANDARD = {
    (1, 2): (2, 1),
    (1, 3): (2, 2),
    (2, 3): (3, 1),
    (2, 4): (4, 1),
    (2, 6): (3, 2),
    (2, 7): (3, 2),
    (2, 8): (4, 2),
    (2, 9): (4, 2),
}


def standard_shape(dimension: int, size: int) -> tuple[int, int, int]:
    """The dimension, corners and order of a point, or of a line, triangle or quadrilateral with `size` nodes."""
    if dimension == 0:
        return 0, size, 1
    if (dimension, size) not in _STANDARD:
        raise InputError(f"{dimension}D elements with {size} nodes are not supported; use elements of order 1 or 2")
    return dimension, *_STANDARD[dimension, size]


def look_up(kinds: Array, row_of: Callable[[int], tuple[int, ...]], width: int = 3) -> Array:
    """`row_of(kind)` for each entry, shape (entries, width), with one call for each distinct kind."""
    rows = np.empty((len(kinds), width), np.int32)
    for kind, members in members_by_value(kinds).items():
        rows[members] = row_of(kind)
    return rows


@dataclass(frozen=True, eq=False)
class Elements:
    """Element `e` lists in `nodes`, from `starts[e]`, its corners and then the inner nodes of each edge in turn.

    Nodes after those lie inside the element and are dropped. A line may have any number of corners.
    """

    nodes: Array
    starts: Array
    shapes: Array  # rows of dimension, corners, order
    groups: Groups = field(default_factory=dict)  # element indices
    numbers: Array | None = None  # what the file calls each element

    @classmethod
    def alike(
        cls, rows: Array, shape: tuple[int, int, int], groups: Groups, numbers: Array | None = None
    ) -> "Elements":
        """Elements of one shape, from a row of nodes for each."""
        shapes = np.broadcast_to(np.array(shape, np.int32), (len(rows), 3))
        return cls(rows.ravel(), np.arange(len(rows)) * rows.shape[1], shapes, groups, numbers)

    @classmethod
    def polygons(cls, sizes: Array, nodes: Array, groups: Groups, order: int = 1) -> "Elements":
        """Polygons from their nodes end to end. One with two corners is a line, and one with fewer a point."""
        corners = sizes // order
        shapes = np.column_stack([np.clip(corners - 1, 0, 2), corners, np.full(len(sizes), order)])
        return cls(nodes, offsets_of(sizes)[:-1], shapes, groups)

    @classmethod
    def tagged_lines(cls, pairs: Array, groups: Groups) -> "Elements":
        """Lines that serve only to tag edges, from pairs of nodes."""
        return cls.alike(pairs, (1, 2, 1), groups, np.arange(len(pairs)))

    @classmethod
    def node_sets(cls, groups: Groups) -> "Elements":
        """One element for each group of nodes. It tags the boundary edges that have both ends in the group."""
        sizes = np.array([len(nodes) for nodes in groups.values()], int)
        shapes = np.column_stack([np.full(len(sizes), NODE_SET), sizes, np.ones_like(sizes)])
        members = {tags: np.array([index]) for index, tags in enumerate(groups)}
        nodes = np.concatenate([np.empty(0, int), *groups.values()])
        return cls(nodes, offsets_of(sizes)[:-1], shapes, members, np.arange(len(sizes)))

    def outlines(self, chosen: Array) -> tuple[Array, Array]:
        """The offsets and nodes of the chosen elements, in order along each line or around each cell."""
        dimensions, corners, orders = self.shapes[chosen].T
        sizes = np.maximum(np.where(dimensions == 1, (corners - 1) * orders + 1, corners * orders), 0)
        if (orders == 1).all():
            return offsets_of(sizes), self.nodes[ranges(self.starts[chosen], sizes)]
        corners = np.repeat(corners, sizes)
        orders = np.repeat(orders, sizes)
        edges, steps = np.divmod(ranges(np.zeros_like(sizes), sizes), orders)
        slots = np.where(steps == 0, edges, corners + edges * (orders - 1) + steps - 1)
        return offsets_of(sizes), self.nodes[np.repeat(self.starts[chosen], sizes) + slots]

    def segments(self, lines: Array) -> Array:
        """The pairs of consecutive nodes along the given lines."""
        offsets, nodes = self.outlines(lines)
        first = ranges(offsets[:-1], np.maximum(np.diff(offsets) - 1, 0))
        return np.column_stack([nodes[first], nodes[first + 1]])

    def sides(self, cells: Array, sides: Array) -> Array:
        """The pairs of consecutive nodes along side `sides[i]` of `cells[i]`. Side s starts at corner s, from 0."""
        offsets, nodes = self.outlines(cells)
        orders = self.shapes[cells, 2]
        steps = ranges(sides * orders, orders)
        starts = np.repeat(offsets[:-1], orders)
        sizes = np.repeat(np.diff(offsets), orders)
        return np.column_stack([nodes[starts + steps], nodes[starts + (steps + 1) % sizes]])

    def all_sides(self, cells: Array) -> tuple[Array, Array]:
        """The cell and the number of every side of the given cells."""
        corners = self.shapes[cells, 1]
        return np.repeat(cells, corners), ranges(np.zeros_like(cells), corners)


def join(blocks: list[Elements]) -> Elements:
    if len(blocks) == 1:
        return blocks[0]
    if not blocks:
        return Elements(np.empty(0, int), np.empty(0, int), np.empty((0, 3), int))
    first_nodes = offsets_of(np.array([len(block.nodes) for block in blocks]))
    firsts = offsets_of(np.array([len(block.starts) for block in blocks]))
    numbers = [block.numbers for block in blocks if block.numbers is not None]
    return Elements(
        np.concatenate([block.nodes for block in blocks]),
        np.concatenate([block.starts + first for block, first in zip(blocks, first_nodes)]),
        np.concatenate([block.shapes for block in blocks]),
        join_groups([(n, group + first) for block, first in zip(blocks, firsts) for n, group in block.groups.items()]),
        np.concatenate(numbers) if len(numbers) == len(blocks) else None,
    )


def join_pieces(pieces: list[tuple[Array, Elements]]) -> tuple[Array, Elements]:
    """Join meshes whose elements each index their own points."""
    if len(pieces) == 1:
        return pieces[0]
    points = [np.empty((0, 3))]
    blocks = []
    first = 0
    for number, (own, elements) in enumerate(pieces):
        for node in elements.nodes[(elements.nodes < 0) | (elements.nodes >= len(own))][:1]:
            raise InputError(f"a cell of piece {number} uses vertex {node}, but the piece has {len(own)} vertices")
        points.append(np.pad(own, [(0, 0), (0, 3 - own.shape[1])]))
        blocks.append(replace(elements, nodes=elements.nodes + first))
        first += len(own)
    return np.concatenate(points), join(blocks)


def to_draft(points: Array, elements: Elements, base: int = 0, notes: Iterable[str] = ()) -> Draft:
    """Surface elements become the cells, groups of lines the groups of edges, and node sets the groups of vertices."""
    dimensions = elements.shapes[:, 0]
    cells = np.flatnonzero(dimensions == 2)
    cell_index = np.cumsum(dimensions == 2) - 1
    cell_groups: Groups = {}
    edge_groups: Groups = {}
    vertex_groups: Groups = {}
    for tags, members in elements.groups.items():
        if len(surfaces := members[dimensions[members] == 2]):
            cell_groups[tags] = cell_index[surfaces]
        if len(lines := members[dimensions[members] == 1]):
            edge_groups[tags] = elements.segments(lines)
        if len(node_sets := members[dimensions[members] == NODE_SET]):
            vertex_groups[tags] = elements.outlines(node_sets)[1]
    edge_groups = _along_curved_sides(elements, edge_groups, len(points))
    numbers = None if elements.numbers is None else elements.numbers[cells]
    offsets, connectivity = elements.outlines(cells)
    return Draft(points, offsets, connectivity, cell_groups, edge_groups, vertex_groups, base, numbers, tuple(notes))


def _along_curved_sides(elements: Elements, lines: Groups, point_count: int) -> Groups:
    """Lead each line that joins two corners of a higher-order cell through the nodes on that side."""
    curved = np.flatnonzero((elements.shapes[:, 0] == 2) & (elements.shapes[:, 2] > 1))
    if not lines or not len(curved):
        return lines
    cells, sides = elements.all_sides(curved)
    following = (sides + 1) % elements.shapes[cells, 1]
    ends = elements.nodes[elements.starts[cells, None] + np.column_stack([sides, following])]
    wanted = np.concatenate(list(lines.values()))
    found = positions(edge_keys(ends, point_count), edge_keys(wanted, point_count))
    found[((wanted < 0) | (wanted >= point_count)).any(axis=1)] = -1  # left for the checks to refuse
    bounds = np.cumsum([len(pairs) for pairs in lines.values()])
    return {
        tags: np.concatenate([pairs[own < 0], elements.sides(cells[own[own >= 0]], sides[own[own >= 0]])])
        for (tags, pairs), own in zip(lines.items(), np.split(found, bounds))
    }


def index_nodes(elements: Elements, node_numbers: Array, points: Array) -> Elements:
    """Replace the file's node numbers by indices into the points."""
    for node in np.nonzero(~np.isfinite(points))[0][:1]:
        raise InputError(f"node {node_numbers[node]} has a coordinate that is not finite")
    first = positions(node_numbers, node_numbers)
    for node in np.nonzero(points[first] != points)[0][:1]:
        raise InputError(f"node {node_numbers[node]} is defined twice, in different places")
    nodes = positions(node_numbers, elements.nodes)
    for slot in np.flatnonzero(nodes < 0)[:1]:
        element = group_of(elements.starts, slot)
        number = element if elements.numbers is None else elements.numbers[element]
        raise InputError(f"element {number} uses node {elements.nodes[slot]}, which the file does not define")
    return replace(elements, nodes=nodes)
