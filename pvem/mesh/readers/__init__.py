"""Readers of other programs' mesh files. Each gives a `Draft`, and leaves checks and repair to others."""

from importlib import import_module
from pathlib import Path

from pvem.errors import InputError
from pvem.mesh.draft import Draft

_MODULES = {
    ".inp": "abaqus",
    ".mat": "matlab",
    ".mesh": "medit",
    ".msh": "gmsh",
    ".msh2": "gmsh",
    ".msh4": "gmsh",
    ".obj": "obj",
    ".off": "off",
    ".pvtp": "vtk_xml",
    ".pvtu": "vtk_xml",
    ".typ2": "fvca",
    ".vtk": "vtk_legacy",
    ".vtp": "vtk_xml",
    ".vtu": "vtk_xml",
    ".xdmf": "xdmf",
    ".xmf": "xdmf",
}
SUFFIXES = tuple(_MODULES)


def read_draft(path: Path) -> Draft:
    """Read a file in the format that its extension names."""
    if not path.stat().st_size:
        raise InputError("the file is empty; save or copy it again")
    return import_module(f"{__name__}.{_MODULES.get(path.suffix.lower(), 'other')}").read(path)
