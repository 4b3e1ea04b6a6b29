"""Well-known text: one geometry made of polygons, each of which is a cell. Equal points become one vertex."""

import re
from pathlib import Path

import numpy as np
import shapely

from pvem.base.arrays import offsets_of
from pvem.base.errors import InputError
from pvem.mesh.draft import Draft
from pvem.mesh.readers.stl import welded
from pvem.mesh.readers.text import decode, plain_text, read_bytes

_DEEPEST = 4  # brackets round the points of a MULTIPOLYGON in a collection


def read(path: Path) -> Draft:
    text = re.sub(rb"\ASRID=\d+;", b"", plain_text(read_bytes(path)).strip().upper())
    characters = np.frombuffer(text, np.uint8)
    depths = np.cumsum(np.where(characters[np.isin(characters, list(b"()"))] == ord("("), 1, -1))
    # Some versions of GEOS ignore what follows the first geometry.
    if not text.endswith(b")") or depths[-1] or not ((depths[:-1] > 0) & (depths[:-1] <= _DEEPEST)).all():
        raise InputError("of WKT, only a single geometry with closed brackets is supported; save one MULTIPOLYGON")
    # GEOS lacks these types, which are written as the ones that it has.
    text = re.sub(rb"\b(TIN|POLYHEDRALSURFACE)", b"MULTIPOLYGON", text).replace(b"TRIANGLE", b"POLYGON")
    try:
        with np.errstate(all="ignore"):  # coordinates are checked later
            polygons = shapely.get_parts(shapely.get_parts(shapely.from_wkt(decode(text))))
    except (shapely.errors.ShapelyError, NotImplementedError, ValueError) as error:
        raise InputError(f"this is not sound WKT ({' '.join(str(error).split())[:200]!r}); save it again") from None
    polygons = polygons[~shapely.is_empty(polygons)]
    for index in np.flatnonzero(shapely.get_type_id(polygons) != shapely.GeometryType.POLYGON)[:1]:
        raise InputError(f"part {index} is a {polygons[index].geom_type}; save only the polygons that are cells")
    for index in np.flatnonzero(shapely.get_num_interior_rings(polygons))[:1]:
        raise InputError(f"polygon {index} has a hole, which no cell may have; split it")
    sizes = shapely.get_num_coordinates(polygons)
    points = shapely.get_coordinates(polygons, include_z=bool(shapely.has_z(polygons).any()))
    corners = np.delete(points, offsets_of(sizes)[1:] - 1, axis=0)  # a ring repeats its first point
    return welded(corners, {}, offsets_of(sizes - 1))
