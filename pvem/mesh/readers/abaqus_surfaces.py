"""What a label in an Abaqus *SURFACE selects of an element, which depends on the kind of element.

The faces of a plane element are its sides. Those of a shell or a line are the element itself, and no label means all
exposed faces. Only CalculiX has SN and SP, and numbers the faces of a shell: those of the brick that it makes of it.
"""

from typing import NamedTuple

import numpy as np

from pvem.base.arrays import Array
from pvem.mesh.readers.elements import Elements
from pvem.mesh.topology import edge_keys

WHOLE = "elset"
FREE_SIDES = "free"
SIDES = ("side1", "side2", "side3", "side4")


class Selection(NamedTuple):
    """WHOLE, FREE_SIDES or one of SIDES, for each kind of element. None is nothing."""

    plane: str | None
    shell: str
    line: str | None


LABELS = {
    "": Selection(FREE_SIDES, WHOLE, FREE_SIDES),
    "EDGE": Selection(FREE_SIDES, FREE_SIDES, FREE_SIDES),
    **dict.fromkeys(["SPOS", "SNEG", "SP", "SN"], Selection(WHOLE, WHOLE, WHOLE)),
    **{f"E{number}": Selection(side, side, None) for number, side in enumerate(SIDES, 1)},
    "S1": Selection(SIDES[0], WHOLE, FREE_SIDES),
    "S2": Selection(SIDES[1], WHOLE, FREE_SIDES),
    "S3": Selection(SIDES[2], SIDES[0], FREE_SIDES),
    "S4": Selection(SIDES[3], SIDES[1], None),
    "S5": Selection(None, SIDES[2], FREE_SIDES),
    "S6": Selection(None, SIDES[3], None),
}


def selected_sides(elements: Elements, members: Array, selection: str, point_count: int) -> Array:
    """The pairs of nodes, shape (pairs, 2), along FREE_SIDES or one of SIDES of the elements with these indices.

    A side is free if no other cell has it. So is the whole of a line.
    """
    dimensions, corners, _ = elements.shapes.T
    cells = members[dimensions[members] == 2]
    if selection in SIDES:
        side = SIDES.index(selection)
        cells = cells[corners[cells] > side]
        return elements.sides(cells, np.full(len(cells), side))
    all_pairs = elements.sides(*elements.all_sides(np.flatnonzero(dimensions == 2)))
    keys, uses = np.unique(edge_keys(all_pairs, point_count), return_counts=True)
    pairs = elements.sides(*elements.all_sides(cells))
    is_free = np.isin(edge_keys(pairs, point_count), keys[uses == 1])
    return np.concatenate([pairs[is_free], elements.segments(members[dimensions[members] == 1])])
