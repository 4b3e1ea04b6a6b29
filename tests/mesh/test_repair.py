import numpy as np
import pytest
from mesh_samples import CELLS, POINTS, check_plate, outlines, shape, tagged_cells, tagged_sides

from pvem.base.errors import InputError
from pvem.mesh.boxes import boxes_around, meeting_boxes
from pvem.mesh.generators import generate
from pvem.mesh.load import from_arrays
from pvem.mesh.polygons import MAX_CELL_VERTICES
from pvem.mesh.quality import describe

SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1]], float)


def repaired(points, cells, **options):
    notes = []
    return from_arrays(points, cells, notify=notes.append, **options), "\n".join(notes)


def separate(*polygons):
    """Points and cells in which no two polygons share a vertex."""
    ends = np.cumsum([len(polygon) for polygon in polygons])
    return np.concatenate(polygons), np.split(np.arange(ends[-1]), ends[:-1])


def size(mesh):
    figures = describe(mesh)
    return figures["cells"], figures["vertices"], figures["area"], figures["boundary_length"]


def rotation(angle):
    return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


def test_a_sound_mesh_is_left_alone():
    tags = {"cell_tags": {"s": [1], "c": [True, False, True]}, "edge_tags": {"l": [(0, 3)], "j": [(4, 1)]}}
    mesh, note = repaired(POINTS, CELLS, **tags)
    check_plate(mesh, "sclj")
    assert note == ""


def test_one_line_tells_of_all_repairs_and_ids_index_the_input():
    points = [(9, 9), *POINTS, (1, 1), (2, 1 - 1e-13), (2, 0.5)]
    cells = [[1, 2, 5, 4], [4, 5, 2, 1], [2, 3, 8, 6, 7]]
    mesh, note = repaired(points, cells, cell_tags={"a": [0], "b": [1]}, edge_tags={"diagonal": [(1, 5)]})
    assert note == (
        "repaired the mesh: reversed 1 clockwise cell, dropped 2 unused vertices, dropped 1 repeated cell, "
        "merged 1 coincident vertex, collapsed 1 vanishing edge, ignored 1 tagged line that is no cell's edge"
    )
    assert mesh.vertex_ids.tolist() == [1, 2, 3, 4, 5, 6] and mesh.cell_ids.tolist() == [0, 2]
    assert tagged_cells(mesh, "a") == tagged_cells(mesh, "b") == {(0.5, 0.5)}
    assert size(mesh) == pytest.approx((2, 6, 2, 6))


@pytest.mark.parametrize("repair", [True, False])
def test_a_repeated_vertex_pads_a_row(repair):
    check_plate(from_arrays(POINTS, np.array([[1, 2, 5, 5], [0, 1, 4, 3], [1, 1, 5, 4]]), repair=repair))


@pytest.mark.parametrize("source", ["voronoi:150", "distorted:9x7", "q8:5x6"])
@pytest.mark.parametrize("seed", range(6))
def test_shuffling_flipping_renumbering_and_exploding_give_the_same_mesh(source, seed):
    random = np.random.default_rng(seed)
    original = generate(source, seed=seed, smoothing=seed)
    original_cells = np.split(original.connectivity, original.offsets[1:-1])
    chosen = random.random(original.cell_count) < 0.3
    edges = np.column_stack([original.connectivity, original.side_ends()])[random.random(original.offsets[-1]) < 0.2]
    unit = 10.0 ** random.integers(-9, 9)
    expected = from_arrays(original.points, original_cells, cell_tags={"a": chosen}, edge_tags={"b": edges})

    order = random.permutation(np.append(np.arange(original.cell_count), random.choice(original.cell_count, 5)))
    cells = [np.roll(original_cells[cell], random.integers(9))[:: random.choice([1, -1])] for cell in order]
    origins = list(range(len(original.points)))
    for index in np.flatnonzero(random.random(len(cells)) < [0, 0.5, 1][seed % 3]):
        origins += cells[index].tolist()
        cells[index] = np.arange(len(origins) - len(cells[index]), len(origins))
    number = random.permutation(len(origins))
    origins = np.array(origins)[np.argsort(number)]
    points = (original.points[origins] + random.normal(0, 1e-12, (len(origins), 2))) * unit
    tags = {"cell_tags": {"a": chosen[order]}, "edge_tags": {"b": number[edges]}}
    mesh = from_arrays(points, [number[cell] for cell in cells], **tags)

    assert np.array_equal(mesh.points, points[mesh.vertex_ids])
    mesh.points[:] = original.points[origins[mesh.vertex_ids]]
    assert shape(mesh) == shape(expected)


@pytest.mark.parametrize("noise", [0, 1e-12])
@pytest.mark.parametrize(("length", "vertices"), [(1e-5, 10), (1e-8, 9), (1e-13, 9)])
def test_an_exploded_mesh_loses_an_edge_only_if_it_is_vanishing(length, vertices, noise):
    points = np.array([*generate("quad:2x2").points, (0.5 + length, 0.5 + length)])
    cells = [[0, 1, 4, 3], [1, 2, 5, 9, 4], [3, 4, 9, 7, 6], [9, 5, 8, 7]]
    copies, exploded = separate(*(points[cell] for cell in cells))
    copies += np.random.default_rng(0).normal(0, noise, copies.shape)
    assert size(from_arrays(points, cells)) == pytest.approx((4, vertices, 1, 4))
    assert size(from_arrays(copies, exploded)) == pytest.approx((4, vertices, 1, 4))


def quadtree(random, depth):
    squares = [(np.zeros(2), 1.0)]
    for _ in range(depth):
        corner, side = squares.pop(random.integers(max(0, len(squares) - 6), len(squares)))
        squares += [(corner + side / 2 * shift, side / 2) for shift in SQUARE]
    return [corner + side * SQUARE for corner, side in squares]


@pytest.mark.parametrize("seed", range(10))
def test_hanging_nodes_close_any_quadtree_at_any_angle(seed):
    random = np.random.default_rng(seed)
    points, cells = separate(*quadtree(random, 25))
    mesh = from_arrays(points @ rotation(seed) + seed, cells)
    assert size(mesh) == pytest.approx((len(cells), len(np.unique(points, axis=0)), 1, 4))


def test_hanging_nodes_printed_with_six_digits():
    points, cells = separate(SQUARE, *(SQUARE / 30 + [1, row / 30] for row in range(30)))
    assert size(from_arrays((points @ rotation(0.5)).round(6), cells))[3] == pytest.approx(4 + 2 / 30, rel=1e-5)


def test_tags_follow_an_edge_that_is_split():
    points, cells = separate(SQUARE[::-1], SQUARE * [1, 0.25] + [1, 0], SQUARE * [1, 0.75] + [1, 0.25])
    mesh, note = repaired(points, cells, edge_tags={"long": [(1, 2)], "short": [(4, 7)]})
    low, high = ((1, 0), (1, 0.25)), ((1, 0.25), (1, 1))
    assert tagged_sides(mesh, "short") == {low, low[::-1]}
    assert tagged_sides(mesh, "long") == {low, low[::-1], high, high[::-1]}
    assert "inserted 1 hanging node" in note


def test_both_sides_of_an_interface_may_hang():
    left, right = ([(SQUARE + np.array([x, row])) / [1, n] for row in range(n)] for x, n in [(0, 3), (1, 7)])
    assert size(from_arrays(*separate(*left, *right))) == pytest.approx((10, 22, 2, 6))


def test_a_strongly_graded_and_stretched_mesh_is_left_intact():
    lines = np.append(0, np.geomspace(1e-11, 1, 23))
    points = np.stack(np.meshgrid(lines, lines), axis=-1).reshape(-1, 2)
    mesh, note = repaired(points, generate("quad:23x23").connectivity.reshape(-1, 4))
    assert note == "" and np.array_equal(mesh.points, points)
    exploded = from_arrays(*separate(*points[mesh.connectivity.reshape(-1, 4)]))
    assert shape(exploded, digits=15) == shape(mesh, digits=15)


def test_small_cells_far_from_the_origin_are_left_intact():
    mesh, note = repaired(POINTS * 1e-3 + [5e5, 6e6], CELLS)
    assert note == "" and size(mesh) == pytest.approx((3, 6, 2e-6, 6e-3), rel=1e-5)


@pytest.mark.parametrize(("gap", "boundary"), [(4.9e-4, 6), (5.1e-4, 8), (2e-3, 8)])
def test_a_gap_closes_below_a_thousandth_of_the_thickness(gap, boundary):
    """A unit square has the thickness 1/2."""
    mesh = from_arrays(*separate(SQUARE, SQUARE + np.array([1 + gap, 0])))
    assert size(mesh)[3] == pytest.approx(boundary, abs=3 * gap)


def test_what_is_still_done_without_repair():
    points = [*POINTS, (9, 9), (2, 1e-9)]
    cells = [[3, 4, 1, 0], [0, 1, 4, 3], [1, 2, 7, 5, 4]]
    mesh, note = repaired(points, cells, edge_tags={"diagonal": [(0, 4)]}, repair=False)
    assert note == (
        "repaired the mesh: reversed 1 clockwise cell, dropped 1 unused vertex, dropped 1 repeated cell, "
        "ignored 1 tagged line that is no cell's edge"
    )
    assert mesh.sizes.tolist() == [4, 5]


def test_without_repair_a_node_hangs_and_a_cell_on_other_vertices_overlaps():
    cells = [[0, 1, 4, 3], [1, 2, 6], [6, 2, 5, 4]]
    assert size(from_arrays([*POINTS, (1, 0.5)], cells, repair=False))[3] == pytest.approx(8)
    with pytest.raises(InputError, match="overlaps"):
        from_arrays(*separate(SQUARE, SQUARE), repair=False)


@pytest.mark.parametrize("noise", [0, -1e-12])
def test_without_repair_a_slit_stays_open(noise):
    points = [*generate("quad:2x2").points, (0, 0.5 + noise)]
    cells = [[0, 1, 4, 3], [1, 2, 5, 4], [9, 4, 7, 6], [7, 8, 5, 4]]
    mesh = from_arrays(points, cells, edge_tags={"upper face": [(4, 9)]}, repair=False)
    assert size(mesh) == pytest.approx((4, 10, 1, 5))
    assert tagged_sides(mesh, "upper face") == {((0, 0.5), (0.5, 0.5))}
    assert size(from_arrays(points, cells)) == pytest.approx((4, 9, 1, 4))


@pytest.mark.parametrize(("normal", "note"), [(0, "(y, z) as (x, y)"), (1, "(x, z) as (x, y)"), (2, "")])
def test_any_coordinate_plane(normal, note):
    mesh, said = repaired(np.insert(POINTS, normal, 7.0, axis=1), CELLS)
    check_plate(mesh)
    assert note in said and bool(note) == bool(said)


def disc(count):
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
    return np.column_stack([np.cos(angles), np.sin(angles)])


def test_cells_may_have_many_vertices_or_fill_a_hole():
    assert from_arrays(*separate(disc(MAX_CELL_VERTICES))).sizes.tolist() == [MAX_CELL_VERTICES]
    ring = np.delete(outlines(generate("quad:3x3", box=(0, 3, 0, 3))), 4, axis=0)
    figures = describe(from_arrays(*separate(*ring, SQUARE / 2 + 1.25)))
    assert (figures["pieces"], figures["holes"]) == (2, 1)


FOLDED = [*SQUARE, (1.5, 0.5)], [[k, (k + 1) % 4, 4] for k in range(4)]
TWICE_AROUND = np.vstack([[0, 0], disc(5), 2 * disc(5)]), [[0, i + 1, (i + 1) % 10 + 1] for i in range(10)]
REFUSED = {
    "bow tie": (SQUARE, [[0, 2, 1, 3]], "cell 0 near \\(0.5, 0.5\\) crosses itself"),
    "star": (disc(5), [[0, 2, 4, 1, 3]], "crosses itself"),
    "pinch": ([(0, 0), (2, 0), (2, 1), (1, 0), (0, 1)], [range(5)], "(touches|crosses) itself"),
    "spike": ([(0, 0), (2, 0), (1, 0), (0, 1)], [range(4)], "touches itself"),
    "collinear": (POINTS, [CELLS[1], [0, 1, 2]], "cell 1 near \\(1, 0\\) has no area"),
    "two vertices": (POINTS, [CELLS[1], [0, 1]], "cell 1 .* has no area"),
    "no vertices": (POINTS, [CELLS[1], []], "cell 1 has no area"),
    "too many vertices": (*separate(disc(MAX_CELL_VERTICES + 1)), "the limit is 1000"),
    "three on an edge": (
        [(0, 0), (1, 0), (0, 1), (1, 1), (0, -1)],
        [[0, 1, k] for k in (2, 3, 4)],
        "3 cells \\(0, 1, 2",
    ),
    "folded": (*FOLDED, "cell 0 .* overlaps cell 1"),
    "crossing": (*separate(SQUARE * [9, 1] - [2, 0], SQUARE * [1, 9] - [0, 2]), "cell . .* overlaps cell ."),
    "nested": (*separate(SQUARE, SQUARE / 4 + 0.1), "overlaps"),
    "nested at a corner": (*separate(SQUARE, np.array([(0, 0), (0.5, 0.2), (0.2, 0.5)])), "overlaps"),
    "slid along an edge": (*separate(SQUARE, SQUARE + np.array([0.5, 0])), "overlaps"),
    "wound twice": (*TWICE_AROUND, "overlaps"),
    "tilted": (np.column_stack([POINTS, POINTS[:, 0]]), CELLS, "tilted"),
    "not finite": (POINTS * [1, np.nan], CELLS, "vertex 0 is at \\(0, nan\\)"),
    "index too large": (POINTS, [[0, 1, 2**32 + 3]], "cell 0 uses vertex 4294967299"),
    "negative index": (POINTS, [[0, 1, -1]], "cell 0 uses vertex -1"),
    "fractional index": (POINTS, [[0, 1, 3.5]], "whole numbers"),
    "no cells": (POINTS, [], "no 2D cells"),
    "flat cells": (POINTS, [0, 1, 3], "list of vertex indices"),
    "transposed points": (POINTS.T, CELLS, "shape is \\(2, 6\\)"),
}


@pytest.mark.parametrize("repair", [True, False])
@pytest.mark.parametrize("fault", REFUSED)
def test_refusals(fault, repair):
    points, cells, message = REFUSED[fault]
    with pytest.raises(InputError, match=message):
        from_arrays(points, cells, repair=repair)


@pytest.mark.parametrize(
    "tags", [{"cell_tags": {"a": [3]}}, {"edge_tags": {"a": [(0, 6)]}}, {"edge_tags": {"a": [0, 1, 2]}}]
)
def test_bad_tags_are_refused(tags):
    with pytest.raises(InputError, match="tag 'a'"):
        from_arrays(POINTS, CELLS, **tags)


@pytest.mark.parametrize("count", [1, 2, 37, 256])
def test_box_search_agrees_with_trying_every_pair(count):
    random = np.random.default_rng(count)
    a, b = (boxes_around(*random.random((2, n, 2)) ** 4) for n in (50, count))
    meet = ((a[:, None, :2] <= b[:, 2:]) & (a[:, None, 2:] >= b[:, :2])).all(axis=2)
    assert sorted(zip(*meeting_boxes(a, b))) == sorted(zip(*np.nonzero(meet)))
