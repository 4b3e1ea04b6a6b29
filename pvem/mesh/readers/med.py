"""Salome's MED, an HDF5 file. Tables are stored column by column, and nodes are counted from 1.

ENS_MAA/mesh/step/NOE/COO          coordinates
ENS_MAA/mesh/step/MAI/type/NOD     the nodes of the elements of one type; for polygons, INN has their offsets
ENS_MAA/mesh/step/ARE/type/NOD     likewise, edges that are not elements
.../FAM                            the family of each node or element
FAS/mesh/NOEUD or ELEME/family     its number NUM, and in GRO/NOM the groups that it belongs to
CHA/field/step/MAI.type            the values of a field
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pvem.base.arrays import Array
from pvem.base.errors import InputError
from pvem.mesh.draft import Draft, Groups, join_groups, members_by_value, overlay
from pvem.mesh.readers.cell_data import groups_in_data
from pvem.mesh.readers.elements import SOLID, Elements, join, standard_shape, to_draft
from pvem.mesh.readers.hdf5 import integers_of, open_hdf5, values_of
from pvem.mesh.readers.text import padded_name, quote

_DIMENSIONS = {"PO": 0, "SE": 1, "TR": 2, "QU": 2}  # by the first letters of a type; the rest are its nodes
_POLYGON_ORDERS = {"POG": 1, "PO2": 2}
_SOLIDS = ("TE", "T1", "HE", "H2", "PY", "PE", "P1", "O1", "POE")
_NAME_BYTES = 80


def read(path: Path) -> Draft:
    with open_hdf5(path, "a MED mesh") as file:
        names = list(file["ENS_MAA"])
        if len(names) != 1:
            raise InputError(f"the file holds {len(names)} meshes ({', '.join(map(quote, names))}); export one alone")
        mesh = file["ENS_MAA"][names[0]]
        if mesh.attrs.get("TYP", 0):
            raise InputError("structured MED meshes are not supported; convert it with MEDCoupling's buildUnstructured")
        if mesh.attrs.get("REP", 0) in (1, 2):
            raise InputError("cylindrical and spherical coordinates are not supported; export Cartesian ones")
        if len(file.get(f"JNT/{names[0]}", ())) or len(mesh.get("JNT", ())):
            raise InputError("this is one rank's piece of a mesh, with joints to others; use the undivided mesh")
        if "NOE" not in mesh and len(mesh) != 1:
            raise InputError(f"the mesh changes over {len(mesh)} time steps; export one alone")
        step = mesh if "NOE" in mesh else next(iter(mesh.values()))
        families = step["FAS"] if "FAS" in step else file.get(f"FAS/{names[0]}", {})
        width = int(mesh.attrs["ESP"])
        if width not in (2, 3):
            raise InputError(f"the nodes must have 2 or 3 coordinates, not {width}")
        points = values_of(step["NOE/COO"]).astype(float).reshape(width, -1).T

        blocks = {kind: _block(kind, group) for kind, group in step.get("MAI", {}).items()}
        counts = {kind: len(block.starts) for kind, block in blocks.items()}
        data = _fields(file.get("CHA", {}), counts)
        groups: Groups = {}
        if any("FAM" in step["MAI"][kind] for kind in blocks):
            data["cell_tags"] = np.concatenate([_families(step["MAI"][kind], counts[kind]) for kind in blocks])
            groups = _groups(families.get("ELEME", {}), data["cell_tags"])
        elements = replace(join(list(blocks.values())), groups=overlay(groups, groups_in_data(data)))
        node_sets = Elements.node_sets(_groups(families.get("NOEUD", {}), _families(step["NOE"], len(points))))
        edges = []
        for kind, group in step.get("ARE", {}).items():
            block = _block(kind, group)
            numbers = _families(group, len(block.starts))
            edges.append(replace(block, groups=_groups(families.get("ELEME", {}), numbers)))
    return to_draft(points, join([elements, *edges, node_sets]), base=1)


def _block(kind: str, group: Any) -> Elements:
    if kind.startswith(_SOLIDS):
        raise InputError(SOLID.format(f"it has cells of type {quote(kind)}"))
    if "NOD" not in group or not (kind in _POLYGON_ORDERS or (kind[:2] in _DIMENSIONS and kind[2:].isdigit())):
        raise InputError(f"cells of type {quote(kind)} are not supported; export plain cells with nodal connectivity")
    nodes = integers_of(group["NOD"]) - 1
    if kind not in _POLYGON_ORDERS:
        size = int(kind[2:])
        return Elements.alike(nodes.reshape(size, -1).T, standard_shape(_DIMENSIONS[kind[:2]], size), {})
    offsets = integers_of(group["INN"]) - 1
    sizes = np.diff(offsets)
    order = _POLYGON_ORDERS[kind]
    if offsets[0] != 0 or offsets[-1] != len(nodes) or (sizes < 3 * order).any():
        raise ValueError("the offsets of the polygons do not fit their nodes")
    return Elements.polygons(sizes, nodes, {}, order)


def _families(group: Any, count: int) -> Array:
    return integers_of(group["FAM"]).reshape(count) if "FAM" in group else np.zeros(count, np.int64)


def _groups(families: Any, numbers: Array) -> Groups:
    """The members of each named group, given the family of each entity."""
    members = members_by_value(numbers)
    parts = []
    for family in families.values():
        if "GRO" in family and (number := int(family.attrs["NUM"])) in members:
            packed = values_of(family["GRO/NOM"]).tobytes()
            names = [padded_name(packed[start : start + _NAME_BYTES]) for start in range(0, len(packed), _NAME_BYTES)]
            parts += [((name,), members[number]) for name in names if name]
    return join_groups(parts)


def _fields(fields: Any, counts: dict[str, int]) -> dict[str, Array]:
    """The fields that have a single step, with one value for every element."""
    found = {}
    for name, steps in fields.items():
        if len(steps) == 1 and counts:
            step = next(iter(steps.values()))
            parts = [step.get(f"MAI.{kind}/MED_NO_PROFILE_INTERNAL/CO") for kind in counts]
            if all(part is not None and part.size == count for part, count in zip(parts, counts.values())):
                found[name] = np.concatenate([values_of(part).ravel() for part in parts])
    return found
