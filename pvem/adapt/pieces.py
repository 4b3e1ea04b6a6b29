"""A field as pieces that can travel: for each cell its polynomial, and its values round the outline."""

from typing import NamedTuple

import numpy as np

from pvem.adapt.mesh import Overlaps
from pvem.base.arrays import Array, offsets_of, ranges
from pvem.element.base import dimension
from pvem.element.quadrature import lobatto, polygon_rule
from pvem.kernels.compiled import kernel
from pvem.mesh.polygons import Mesh
from pvem.parallel.remote import RemoteRows
from pvem.space.cells import Batch
from pvem.space.grouping import equal_sized
from pvem.space.space import Space


class Pieces(NamedTuple):
    """Of n functions at once. Piece p has the boundary nodes `offsets[p]:offsets[p + 1]`."""

    offsets: Array
    nodes: Array  # (nodes, 2 + 2 n): x and y, the values, and what those have beyond the polynomial
    frames: Array  # (pieces, 3, 2): the matrix of `Elements.in_monomials`, and the centroid
    polynomials: Array  # (pieces, dim P(k), n): P0 u


class PieceAssembler:
    """For the local cells. `functions` has the shape (n_local, n)."""

    def __init__(self, space: Space, functions: Array) -> None:
        self._space = space
        self._functions = functions
        mesh = space.subdomain.mesh
        offsets = offsets_of(space.order * mesh.sizes)
        count = functions.shape[1]
        self._pieces = Pieces(
            offsets,
            nodes=np.empty((offsets[-1], 2 + 2 * count)),
            frames=np.empty((mesh.cell_count, 3, 2)),
            polynomials=np.empty((mesh.cell_count, dimension(space.order), count)),
        )

    def add(self, batch: Batch) -> None:
        pieces = self._pieces
        elements = batch.elements
        centroids = batch.polygons.centroid[:, None]
        dofs = self._functions[batch.dofs]
        polynomials = elements.l2_projector @ dofs
        nodes = elements.nodes()
        values = dofs[:, : nodes.shape[1]]
        remainders = values - elements.basis(nodes[..., 0], nodes[..., 1]) @ polynomials
        slots = pieces.offsets[batch.indices, None] + np.arange(nodes.shape[1])
        pieces.nodes[slots] = np.concatenate([nodes + centroids, values, remainders], axis=2)
        matrices, pieces.polynomials[batch.indices] = elements.in_monomials(polynomials)
        pieces.frames[batch.indices] = np.concatenate([matrices, centroids], axis=1)

    def sent_to(self, overlaps: Overlaps) -> tuple[Pieces, Overlaps]:
        """The pieces that a rank's cells of the next mesh overlap, and where among them those lie. Collective."""
        comm = self._space.comm
        subdomain = self._space.subdomain
        offsets, nodes, frames, polynomials = self._pieces
        if comm.size == 1:
            return self._pieces, overlaps
        cells = subdomain.own_cells
        count = len(cells)
        own = RemoteRows(comm, count, subdomain.mesh.cell_ids[cells])
        ids = np.unique(ranges(*overlaps))
        wanted = RemoteRows(comm, count, ids)
        own_sizes = np.diff(offsets)[cells]
        sizes = own.put(own_sizes)
        pieces = Pieces(
            offsets_of(wanted.get(sizes)),
            wanted.members(sizes).get(own.members(sizes).put(nodes[ranges(offsets[cells], own_sizes)])),
            wanted.get(own.put(frames[cells])),
            wanted.get(own.put(polynomials[cells])),
        )
        return pieces, Overlaps(np.searchsorted(ids, overlaps.first), overlaps.counts)


def interpolate(pieces: Pieces, overlaps: Overlaps, batch: Batch) -> Array:
    """The dofs of the functions in these cells of the next mesh, shape (cells, dofs of a cell, n).

    A node on an old edge takes the value there. Inside an old cell it takes P0 u, plus the mean value interpolant of
    the remainder. The moments are those of P0 u.
    """
    elements = batch.elements
    order = elements.order
    centroids = batch.polygons.centroid
    first, count = (column[batch.indices] for column in overlaps)
    at_nodes = _node_values(pieces, first, count, elements.nodes() + centroids[:, None], lobatto(order)[0])
    if order == 1:
        return at_nodes
    x, y, _ = elements.rule
    at_rule = _polynomial_values(pieces, first, batch.at_rule["x"], batch.at_rule["y"])
    if (is_merged := count > 1).any():
        cells = np.repeat(np.flatnonzero(is_merged), count[is_merged])
        parts = ranges(first[is_merged], count[is_merged])
        sizes = np.diff(pieces.offsets)[parts]
        corners = pieces.nodes[ranges(pieces.offsets[parts], sizes)[::order], :2]
        old = Mesh.untagged(corners, offsets_of(sizes // order), np.arange(len(corners)))
        moments = np.zeros((len(first), *pieces.polynomials.shape[1:]))
        for group, polygons in equal_sized(old, np.arange(len(parts)), sides=2**14 // order**2):
            rule = polygon_rule(polygons, order + 1)
            old_x, old_y = polygons.centroid.T[..., None]
            values = _polynomial_values(pieces, parts[group], rule.x + old_x, rule.y + old_y)
            shift_x, shift_y = (polygons.centroid - centroids[cells[group]]).T[..., None]
            basis = elements.basis(rule.x + shift_x, rule.y + shift_y, cells[group])
            np.add.at(moments, cells[group], np.swapaxes(basis * rule.weights[..., None], 1, 2) @ values)
        at_rule[is_merged] = (elements.basis(x, y) @ moments / batch.polygons.area[:, None, None])[is_merged]
    return np.stack([elements.interpolate(at_nodes[..., i], at_rule[..., i]) for i in range(at_rule.shape[2])], axis=2)


@kernel
def _node_values(pieces: Pieces, first: Array, count: Array, points: Array, positions: Array) -> Array:
    order = len(positions) - 1
    nodes = pieces.nodes
    functions = pieces.polynomials.shape[2]
    values = np.zeros((points.shape[0], points.shape[1], functions))
    for cell in range(points.shape[0]):
        for point in range(points.shape[1]):
            x = points[cell, point, 0]
            y = points[cell, point, 1]
            start, end, along, is_on = _nearest_edge(pieces, first[cell], count[cell], order, x, y)
            if not is_on and count[cell] == 1:
                _add_polynomial(pieces, first[cell], x, y, values[cell, point])
                outline = nodes[pieces.offsets[first[cell]] : pieces.offsets[first[cell] + 1]]
                _add_remainder(outline, x, y, values[cell, point])
                continue
            for position in positions:  # a node that stays keeps its value to the last bit
                if abs(along - position) < 1e-4:
                    along = position
            for i in range(order + 1):
                weight = 1.0
                for j in range(order + 1):
                    if j != i:
                        weight *= (along - positions[j]) / (positions[i] - positions[j])
                for function in range(functions):
                    values[cell, point, function] += weight * nodes[start + i if i < order else end, 2 + function]
    return values


@kernel
def _nearest_edge(
    pieces: Pieces, first: int, count: int, order: int, x: float, y: float
) -> tuple[int, int, float, bool]:
    """Its first and last node, the position along it, and whether the point lies on it."""
    nodes = pieces.nodes
    nearest = (0, 0, 0.0, False)
    least = np.inf
    for piece in range(first, first + count):
        for start in range(pieces.offsets[piece], pieces.offsets[piece + 1], order):
            end = start + order if start + order < pieces.offsets[piece + 1] else pieces.offsets[piece]
            dx = nodes[end, 0] - nodes[start, 0]
            dy = nodes[end, 1] - nodes[start, 1]
            px = x - nodes[start, 0]
            py = y - nodes[start, 1]
            along = min(max((px * dx + py * dy) / (dx**2 + dy**2), 0.0), 1.0)
            square = (px - along * dx) ** 2 + (py - along * dy) ** 2
            if square < least:
                least = square
                nearest = (start, end, along, square <= 1e-20 * (dx**2 + dy**2) + 1e-29 * (x**2 + y**2))
    return nearest


@kernel
def _add_remainder(nodes: Array, x: float, y: float, values: Array) -> None:
    """With Floater's mean value coordinates: each edge gives its ends tan(angle / 2) / distance."""
    functions = len(values)
    sums = np.zeros(functions)
    total = 0.0
    for i in range(len(nodes)):
        ax = nodes[i - 1, 0] - x
        ay = nodes[i - 1, 1] - y
        bx = nodes[i, 0] - x
        by = nodes[i, 1] - y
        a = np.hypot(ax, ay)
        b = np.hypot(bx, by)
        cross = ax * by - ay * bx
        dot = ax * bx + ay * by
        tangent = cross / (a * b + dot) if dot > 0 else (a * b - dot) / cross
        total += tangent / a + tangent / b
        for function in range(functions):
            column = 2 + functions + function
            sums[function] += tangent * (nodes[i - 1, column] / a + nodes[i, column] / b)
    for function in range(functions):
        values[function] += sums[function] / total


@kernel
def _polynomial_values(pieces: Pieces, which: Array, x: Array, y: Array) -> Array:
    values = np.zeros((x.shape[0], x.shape[1], pieces.polynomials.shape[2]))
    for row in range(x.shape[0]):
        for point in range(x.shape[1]):
            _add_polynomial(pieces, which[row], x[row, point], y[row, point], values[row, point])
    return values


@kernel
def _add_polynomial(pieces: Pieces, piece: int, x: float, y: float, values: Array) -> None:
    frames = pieces.frames
    s = frames[piece, 0, 0] * (x - frames[piece, 2, 0]) + frames[piece, 0, 1] * (y - frames[piece, 2, 1])
    t = frames[piece, 1, 0] * (x - frames[piece, 2, 0]) + frames[piece, 1, 1] * (y - frames[piece, 2, 1])
    for function in range(len(values)):
        first = 0
        degree = 0
        while first < pieces.polynomials.shape[1]:
            part = 0.0
            power = 1.0
            for j in range(degree + 1):
                part = part * s + pieces.polynomials[piece, first + j, function] * power
                power *= t
            values[function] += part
            degree += 1
            first += degree
