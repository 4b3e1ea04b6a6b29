"""The tags of cells and edges, numbered alike on every rank."""

import numpy as np

from pvem.base.arrays import Array
from pvem.mesh.boxes import meeting_boxes
from pvem.mesh.lookup import positions
from pvem.mesh.polygons import WALL_TAGS, TagSets
from pvem.mesh.shapes.cutting import Cut
from pvem.mesh.shapes.painting import NOTHING, Drawing
from pvem.mesh.topology import edge_keys


def region_labels(drawing: Drawing) -> tuple[Array, TagSets]:
    """The label of each region's cells, and the tags of each label."""
    names = [() if shape.hole or shape.tag is None else (shape.tag,) for shape in drawing.shapes]
    numbers = {tags: number for number, tags in enumerate(dict.fromkeys([(), *names]))}
    labels = np.zeros(len(names), np.int32)
    labels[drawing.regions[:NOTHING]] = [numbers[tags] for tags in names]
    return labels, tuple(numbers)


def side_labels(cut: Cut) -> tuple[Array, TagSets]:
    """The label of each side of the cut pieces, and the tags of each label.

    An edge may lie on a wall, and has at most one shape's tag from either side. No rank sees all the combinations that
    occur, so every one that the shapes' bounding boxes allow gets a label.
    """
    drawing = cut.painting.drawing
    names = [None, *dict.fromkeys(shape.tag for shape in drawing.shapes if shape.tag is not None)]
    numbers = {name: number for number, name in enumerate(names)}
    tag_of_shape = np.array([numbers[shape.tag] for shape in drawing.shapes])
    boxes = drawing.bounds + drawing.chord * np.array([-1, -1, 1, 1])
    meeting = np.sort(tag_of_shape[np.column_stack(meeting_boxes(boxes, boxes))], axis=1)
    alone = np.column_stack([np.zeros(len(names), int), np.arange(len(names))])
    pairs = np.unique(np.concatenate([alone, meeting[meeting[:, 0] < meeting[:, 1]]]), axis=0)
    table = tuple((*(names[tag] for tag in pair if tag), *wall) for pair in pairs.tolist() for wall in WALL_TAGS)

    graph = cut.graph
    segments = np.flatnonzero(np.append(cut.painting.is_own, False)[np.maximum(graph.parents, -1)])
    outlines = cut.painting.outlines.parents[graph.parents[segments]]
    edges, edge = np.unique(edge_keys(graph.pairs[segments], len(graph.points)), return_inverse=True)
    walls = np.zeros(len(edges), int)
    np.maximum.at(walls, edge, outlines + 1 - len(drawing.shapes))
    tags = np.zeros((len(edges), 2), int)
    runs_backward = graph.pairs[segments, 0] > graph.pairs[segments, 1]
    np.maximum.at(tags, (edge, runs_backward.astype(int)), np.append(tag_of_shape, [0] * 4)[outlines])
    tags[tags[:, 0] == tags[:, 1], 0] = 0
    labels = positions(edge_keys(pairs, len(names)), edge_keys(tags, len(names))) * len(WALL_TAGS) + walls

    sides = np.column_stack([cut.pieces.connectivity, cut.pieces.side_ends()]).astype(np.int64)
    return np.append(labels, 0)[positions(edges, edge_keys(sides, len(graph.points)))], table
