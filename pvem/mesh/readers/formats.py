"""Which format a file is in: by its extension, and by its content where formats share one or it is unknown."""

import re
from pathlib import Path
from typing import NamedTuple

from pvem.base.errors import InputError
from pvem.mesh.readers.text import plain_text, read_bytes

_HEAD_BYTES = 2**18


class Format(NamedTuple):
    name: str
    suffixes: str  # separated by blanks
    signature: bytes = b""  # a regular expression, in either case, for the start of the text less its comment lines
    reader: str = ""  # module, or module:function; none if the format is only recognised
    remedy: str = ""  # for a format that is only recognised


def _first_line(numbers: int) -> bytes:
    return rb"\A\s*\d+(?:[ \t]+\d+){%d}[ \t]*\n" % (numbers - 1)


PARAVIEW = "open it in ParaView, apply Merge Blocks or Clean to Grid, and save the data as .vtu"
_MESH_IT = "it holds a geometry and no mesh, so mesh it with Gmsh and save that as .msh"
_ARRAYS = "load its vertices and cells in Python, and give them as mesh.points and mesh.cells"

FORMATS = (
    Format("Gmsh", ".msh .msh1 .msh2 .msh4", rb"^[ \t]*\$(MeshFormat|NOD)\b", "gmsh"),
    Format("FreeFem", ".msh", _first_line(3), "freefem"),
    Format("Fluent", ".msh", rb"\A\s*\(\s*\d+\s", "other:read_ansys"),
    Format("Medit", ".mesh", rb"\A\s*(MeshVersionFormatted|Dimension)\b", "medit"),
    Format("MFEM", ".mesh", rb"\A\s*MFEM\s", "mfem"),
    Format("AVS UCD", ".avs .inp .ucd", _first_line(5), "other:read_avs"),
    Format("Abaqus", ".inp", rb"^[ \t]*\*(heading|node|part|include)\b", "abaqus"),
    Format("Tecplot", ".dat .tec", rb"^[ \t]*(((TITLE|FILETYPE)\s*=.*)?VARIABLES\s*=|ZONE\b.*=)", "tecplot"),
    Format("PERMAS", ".post .dato .dat", rb"^[ \t]*\$(ENTER COMPONENT|COOR[ \t]*$)", "other:read_permas"),
    Format(
        "Nastran", ".bdf .nas .fem .dat .blk", rb"^[ \t]*(BEGIN[ \t]+BULK|CEND|GRID[*, \t]|INCLUDE[ \t]+')", "nastran"
    ),
    Format("DOLFIN XML", ".xml", rb"<dolfin\b|<mesh\s[^>]*celltype", "dolfin"),
    Format("VTK XML", ".vtu .vtp .pvtu .pvtp .xml", rb"<VTKFile\b", "vtk_xml"),
    Format(
        "legacy VTK", ".vtk", rb"^[ \t]*DATASET[ \t]+(UNSTRUCTURED_|POLYDATA|STRUCTURED_|RECTILINEAR_)", "vtk_legacy"
    ),
    Format("VTKHDF", ".vtkhdf .hdf", b"", "vtkhdf"),
    Format("XDMF", ".xdmf .xmf .xml", rb"<Xdmf\b", "xdmf"),
    Format("Exodus", ".exo .e .ex2 .exii .g .gen", rb"\A(CDF|\x89HDF)[\s\S]*num_nod_per_el", "exodus"),
    Format("MED", ".med .rmed", b"", "med"),
    Format("CGNS", ".cgns", b"", "cgns"),
    Format("Netgen", ".vol", rb"\A\s*mesh3d\s", "netgen"),
    Format("SU2", ".su2", rb"^[ \t]*NDIME[ \t]*=", "su2"),
    Format("Triangle", ".ele .node .poly .edge", b"", "triangle"),
    Format("I-DEAS UNV", ".unv .uff", rb"\A\s*-1[ \t]*\n\s*\d+\s", "unv"),
    Format("MATLAB", ".mat", rb"\AMATLAB \d", "matlab"),
    Format("OBJ", ".obj", b"", "obj"),
    Format("OFF", ".off", rb"\A\s*(ST)?C?N?OFF\s", "off"),
    Format("PLY", ".ply", rb"\A\s*ply\s", "ply"),
    Format("STL", ".stl", rb"\A\s*solid\b[^\n]*\s+facet\s", "stl"),
    Format("FVCA", ".typ2", rb"\A\s*vertices\s+\d+\s", "fvca"),
    Format("binary Medit", ".meshb", b"", "other:read_medit"),
    Format("Kratos", ".mdpa", rb"^[ \t]*Begin\s+Nodes\b", "kratos"),
    Format("WKT", ".wkt", rb"\A\s*(TIN|POLYHEDRALSURFACE|MULTIPOLYGON|GEOMETRYCOLLECTION)[\sZM]*\(", "wkt"),
    Format("AFLR UGRID", ".ugrid", b"", "other:read_by_extension"),
    Format("MOAB", ".h5m", b"", "other:read_by_extension"),
    Format("HMF", ".hmf", b"", "other:read_by_extension"),
    Format("FLAC3D", ".f3grid", b"", "other:read_by_extension"),
    Format("gzipped pvem mesh", ".h5 .hdf5", remedy="unpack it with gunzip, so that each rank can read its share"),
    Format("COMSOL", ".mphtxt .mphbin .mph", rb"^\d+ Mesh\b", remedy="export the mesh from COMSOL as NASTRAN (.nas)"),
    Format(
        "MODFLOW DISV", ".disv", rb"^[ \t]*BEGIN[ \t]+CELL2D", remedy="export the grid with FloPy's Vtk class as .vtu"
    ),
    Format("UGRID netCDF", "", rb"\A(CDF|\x89HDF)[\s\S]*mesh_topology", remedy=_ARRAYS),
    Format("GeoJSON", ".geojson", rb'"type"\s*:\s*"Feature', remedy=_ARRAYS),
    Format("ESRI shapefile", ".shp", remedy=_ARRAYS),
    Format("SMS 2DM", ".2dm", rb"\A\s*MESH2D\s", remedy=_ARRAYS),
    Format("VTK structured grid", ".vts .vtr .vti .pvts .pvtr .pvti", remedy=PARAVIEW),
    Format("VTK collection", ".vtm .vtmb .pvd", remedy="name one of the .vtu files that it lists, or " + PARAVIEW),
    Format("Fluent case or EnSight", ".cas .case", remedy=PARAVIEW),
    Format("OpenFOAM", ".foam", rb"^FoamFile\b", remedy="run foamToVTK, and name the file of a flat patch"),
    Format("binary Tecplot", ".plt .szplt", rb"\A#!(TDV|SZPLT)", remedy="save it from Tecplot as text (.dat)"),
    Format("Gambit", ".neu", rb"\*\* GAMBIT NEUTRAL FILE", remedy=PARAVIEW),
    Format("Plot3D", ".p3d", remedy="open it in Gmsh, and save the mesh as .msh"),
    Format("ANSYS archive", ".cdb", rb"^NBLOCK,", remedy="read it with mapdl-archive, and save its grid as .vtu"),
    Format("LS-DYNA", ".k .key .dyn", rb"^\*KEYWORD", remedy="export the mesh from LS-PrePost as Nastran"),
    Format("Netgen archive", ".vol.bin", remedy="save the mesh from Netgen as .vol"),
    Format(
        "Netgen neutral or Veamy",
        "",
        _first_line(1) + rb"(?:\s*[-+.\de]+(?:[ \t]+[-+.\de]+){1,2}[ \t]*\n){3}",
        remedy="from Netgen, save the mesh as .vol; else " + _ARRAYS,
    ),
    Format("CAD", ".geo .step .stp .iges .igs .brep .dxf .svg", rb"\AISO-10303-21", remedy=_MESH_IT),
)


def identify(path: Path) -> Format:
    """The format of a file, which has a reader."""
    name = path.name.lower().removesuffix(".gz")
    suffix = Path(name).suffix
    named = [each for each in FORMATS if name.endswith(tuple(each.suffixes.split()))]
    found = named[0] if len(named) == 1 else _by_content(path, named)
    if found is None and named:
        raise InputError(
            f"the content is that of no {suffix} format that pvem reads ({', '.join(each.name for each in named)}); "
            "check the start of the file, or convert it to VTU or Gmsh"
        )
    if found is None:
        raise InputError(
            f"neither the extension '{suffix}' nor the content is that of a format that pvem knows; "
            "convert the mesh to VTU or Gmsh, or see docs/meshes.md for the other formats"
        )
    if not found.reader:
        raise InputError(f"pvem does not read the {found.name} format; {found.remedy}")
    return found


def _by_content(path: Path, likely: list[Format]) -> Format | None:
    head = read_bytes(path, _HEAD_BYTES)
    if not head.startswith((b"#!TDV", b"#!SZPLT")):  # binary Tecplot starts as a comment does
        head = re.sub(rb"(?m)^[ \t]*(%|//|!).*", b"", plain_text(head, ()))
    # Bare counts are no evidence without the extension.
    others = [each for each in FORMATS if each.signature not in (_first_line(3), _first_line(5))]
    # The formats that are only recognised come first, as LS-DYNA's *NODE would pass for Abaqus's.
    for each in likely + sorted(others, key=lambda each: bool(each.reader)):
        if each.signature and re.search(each.signature, head, re.IGNORECASE | re.MULTILINE):
            return each
    return None
