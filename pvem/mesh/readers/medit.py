"""Medit `.mesh` text, as FreeFEM, Mmg and Gmsh write it. The reference of an element is its tag.

In a file without edges, the references of the vertices mark the boundary.
"""

from pathlib import Path

import numpy as np

from pvem.base.errors import InputError
from pvem.mesh.draft import Draft, members_by_value, numbered_groups
from pvem.mesh.readers.cell_data import MAX_TAG_VALUES
from pvem.mesh.readers.elements import SOLID, Elements, join, to_draft
from pvem.mesh.readers.scanner import Scanner
from pvem.mesh.readers.text import decode, plain_text, quote, read_bytes

# Keyword: nodes, dimension, corners, order.
_ELEMENTS = {
    b"edges": (2, 1, 2, 1),
    b"edgesp2": (3, 1, 2, 2),
    b"triangles": (3, 2, 3, 1),
    b"trianglesp2": (6, 2, 3, 2),
    b"quadrilaterals": (4, 2, 4, 1),
    b"quadrangles": (4, 2, 4, 1),
    b"quadrilateralsq2": (9, 2, 4, 2),
}
_SOLIDS = (b"tetrahedra", b"hexahedra", b"prisms", b"pyramids", b"pentahedra")


def read(path: Path) -> Draft:
    scanner = Scanner(plain_text(read_bytes(path)))
    dimension = 0
    points = np.empty((0, 2))
    vertex_references = np.empty((0, 1), int)
    blocks = []
    while (keyword := scanner.word().lower()) not in (b"", b"end"):
        what = quote(keyword)
        if not keyword[:1].isalpha():
            raise scanner.fault(f"expected a keyword but found {what}; the count above is too small")
        if keyword == b"dimension":
            dimension = scanner.count(what)
        elif keyword == b"vertices":
            if dimension not in (2, 3):
                raise scanner.fault("'Dimension 2' or 'Dimension 3' must come before the vertices")
            if len(points):
                raise scanner.fault("there is a second list of vertices; save one mesh in a file")
            points, vertex_references = scanner.table(scanner.count(what), what, ("f8", dimension), ("i4", 1))
        elif keyword in _ELEMENTS:
            shape = _ELEMENTS[keyword]
            rows, references = scanner.table(scanner.count(what), what, ("i4", shape[0]), ("i4", 1))
            blocks.append(Elements.alike(rows - 1, shape[1:], numbered_groups(references.ravel())))
        elif keyword.startswith(_SOLIDS) and scanner.count(what):
            raise InputError(SOLID.format(f"it has {decode(keyword)}"))
        elif keyword.startswith((b"trianglesp", b"quadrilateralsq", b"polygons")):
            raise scanner.fault(f"{what} is not supported; use triangles or quadrilaterals up to order 2")
        else:
            if keyword in (b"identifier", b"geometry") and not scanner.rest_of_line():
                scanner.rest_of_line()
            scanner.skip_to(rb"(?<=\s)[A-Za-z]")
    has_edges = any((block.shapes[:, 0] == 1).any() for block in blocks)
    if not has_edges and len(np.unique(vertex_references)) <= MAX_TAG_VALUES:
        marked = members_by_value(vertex_references.ravel())
        blocks.append(Elements.node_sets({(f"vertex={value}",): nodes for value, nodes in marked.items() if value}))
    return to_draft(points, join(blocks), base=1)
