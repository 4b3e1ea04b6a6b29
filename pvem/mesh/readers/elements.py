"""Finite elements of any order as polygons and lines: the common ground of most formats."""

from dataclasses import dataclass, field, replace

import numpy as np

from pvem.arrays import Array, offsets_of, ranges
from pvem.errors import InputError
from pvem.mesh.draft import Draft, Groups, join_groups

SOLID = "this is a 3D mesh ({}); pvem needs a 2D mesh, so mesh a plane section instead"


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
        shapes = np.broadcast_to(np.array(shape, np.int32), (len(rows), 3))
        return cls(rows.ravel(), np.arange(len(rows)) * rows.shape[1], shapes, groups, numbers)

    def outlines(self, chosen: Array) -> tuple[Array, Array]:
        """The offsets and nodes of the chosen elements, in order along each line or around each cell."""
        dimensions, corners, orders = self.shapes[chosen].T
        sizes = np.maximum(np.where(dimensions == 1, (corners - 1) * orders + 1, corners * orders), 0)
        if (orders == 1).all():
            return offsets_of(sizes), self.nodes[ranges(self.starts[chosen], sizes)]
        corners, orders = np.repeat(corners, sizes), np.repeat(orders, sizes)
        edges, steps = np.divmod(ranges(np.zeros_like(sizes), sizes), orders)
        slots = np.where(steps == 0, edges, corners + edges * (orders - 1) + steps - 1)
        return offsets_of(sizes), self.nodes[np.repeat(self.starts[chosen], sizes) + slots]

    def segments(self, lines: Array) -> Array:
        """The pairs of consecutive nodes along the given lines."""
        offsets, nodes = self.outlines(lines)
        first = ranges(offsets[:-1], np.maximum(np.diff(offsets) - 1, 0))
        return np.column_stack([nodes[first], nodes[first + 1]])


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
    points, blocks, first = [np.empty((0, 3))], [], 0
    for number, (own, elements) in enumerate(pieces):
        for node in elements.nodes[(elements.nodes < 0) | (elements.nodes >= len(own))][:1]:
            raise InputError(f"a cell of piece {number} uses vertex {node}, but the piece has {len(own)} vertices")
        points.append(np.pad(own, [(0, 0), (0, 3 - own.shape[1])]))
        blocks.append(replace(elements, nodes=elements.nodes + first))
        first += len(own)
    return np.concatenate(points), join(blocks)


def to_draft(points: Array, elements: Elements, base: int = 0) -> Draft:
    """Surface elements become the cells, and groups of line elements the groups of edges."""
    dimensions = elements.shapes[:, 0]
    cells, cell_index = np.flatnonzero(dimensions == 2), np.cumsum(dimensions == 2) - 1
    cell_groups, edge_groups = {}, {}
    for names, members in elements.groups.items():
        if len(surfaces := members[dimensions[members] == 2]):
            cell_groups[names] = cell_index[surfaces]
        if len(lines := members[dimensions[members] == 1]):
            edge_groups[names] = elements.segments(lines)
    numbers = None if elements.numbers is None else elements.numbers[cells]
    return Draft(points, *elements.outlines(cells), cell_groups, edge_groups, base=base, cell_numbers=numbers)


def positions(numbers: Array, wanted: Array) -> Array:
    """Where each wanted number stands among numbers that may have gaps and be in any order; -1 if nowhere."""
    if not len(numbers):
        return np.full(wanted.shape, -1)
    if (np.diff(numbers) == 1).all():
        return np.where((wanted >= numbers[0]) & (wanted <= numbers[-1]), wanted - numbers[0], -1)
    order = np.argsort(numbers, kind="stable")
    found = order[np.minimum(np.searchsorted(numbers[order], wanted), len(numbers) - 1)]
    return np.where(numbers[found] == wanted, found, -1)


def index_nodes(elements: Elements, node_numbers: Array, points: Array) -> Elements:
    """Replace the file's node numbers by indices into the points."""
    for node in np.nonzero(~np.isfinite(points))[0][:1]:
        raise InputError(f"node {node_numbers[node]} has a coordinate that is not finite")
    first = positions(node_numbers, node_numbers)
    for node in np.nonzero(points[first] != points)[0][:1]:
        raise InputError(f"node {node_numbers[node]} is defined twice, in different places")
    nodes = positions(node_numbers, elements.nodes)
    for slot in np.flatnonzero(nodes < 0)[:1]:
        element = np.searchsorted(elements.starts, slot, side="right") - 1
        number = element if elements.numbers is None else elements.numbers[element]
        raise InputError(f"element {number} uses node {elements.nodes[slot]}, which the file does not define")
    return replace(elements, nodes=nodes)
