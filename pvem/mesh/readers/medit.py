"""Medit `.mesh` text, as FreeFEM, Mmg and Gmsh write it. The reference of an element is its tag."""

from pathlib import Path

import numpy as np

from pvem.errors import InputError
from pvem.mesh.draft import Draft, numbered_groups
from pvem.mesh.readers.elements import SOLID, Elements, join, to_draft
from pvem.mesh.readers.scanner import Scanner, decode, plain_text, quote, read_bytes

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
    if scanner.peek().lower() not in (b"meshversionformatted", b"dimension"):
        raise InputError("a Medit mesh starts with MeshVersionFormatted; save other .mesh formats as VTK or Gmsh")
    dimension, points, blocks = 0, np.empty((0, 2)), []
    while (keyword := scanner.word().lower()) not in (b"", b"end"):
        what = quote(keyword)
        if not keyword[:1].isalpha():
            raise scanner.fault(f"expected a keyword but found {what}; the count above is too small")
        if keyword == b"dimension":
            dimension = scanner.count(what)
        elif keyword == b"vertices":
            if dimension not in (2, 3):
                raise scanner.fault("'Dimension 2' or 'Dimension 3' must come before the vertices")
            points = scanner.table(scanner.count(what), what, ("f8", dimension), ("i4", 1))[0]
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
    return to_draft(points, join(blocks), base=1)
