"""One small plate in many formats, and a view of a mesh that no numbering can change.

The plate is [0, 2] x [0, 1]: a square of steel, and two triangles of copper. Its left side and the joint are tagged.
"""

import struct

import numpy as np

from pvem.mesh.load import read_mesh

POINTS = np.array([[0, 0], [1, 0], [2, 0], [0, 1], [1, 1], [2, 1]], float)
CELLS = [[1, 2, 5], [0, 1, 4, 3], [1, 5, 4]]
STEEL, COPPER = {(0.5, 0.5)}, {(1.666667, 0.333333), (1.333333, 0.666667)}
LEFT, JOINT = {((0, 1), (0, 0))}, {((1, 0), (1, 1)), ((1, 1), (1, 0))}

TEXTS = {
    "plate2.msh": """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
4
1 1 "left"
1 2 "joint"
2 1 "steel"
2 2 "copper"
$EndPhysicalNames
$Nodes
6
10 0 0 0
20 1 0 0
30 2 0 0
7 0 1 0
8 1 1 0
9 2 1 0
$EndNodes
$Elements
6
1 15 2 0 1 10
2 1 2 1 1 10 7
3 1 2 2 2 20 8
4 2 2 2 2 20 30 9
5 3 2 1 1 10 20 8 7
6 2 4 2 2 1 1 20 9 8
$EndElements
""",
    "plate4.msh": """$MeshFormat
4.1 0 8
$EndMeshFormat
$Comments
not a $Nodes section
$EndComments
$PhysicalNames
4
1 1 "left"
1 2 "joint"
2 1 "steel"
2 2 "copper"
$EndPhysicalNames
$Entities
1 3 2 0
1 0 0 0 0
1 0 0 0 0 1 0 2 1 9 0
2 1 0 0 1 1 0 1 2 0
3 2 0 0 2 1 0 0 0
1 0 0 0 1 1 0 1 1 0
2 1 0 0 2 1 0 1 2 0
$EndEntities
$Nodes
2 6 7 30
1 1 1 3
10
20
30
0 0 0 0.0
1 0 0 0.5
2 0 0 1.0
2 1 0 3
7
8
9
0 1 0
1 1 0
2 1 0
$EndNodes
$Elements
6 6 1 6
1 1 1 1
1 10 7
1 2 1 1
2 20 8
1 3 1 1
3 30 9
2 2 2 1
4 20 30 9
2 1 3 1
5 10 20 8 7
2 2 2 1
6 20 9 8
$EndElements
""",
    "plate.inp": """*Heading
A plate
*Part, name=Plate
*Node
10, -1., 0.
20, 0., 0.
30, 1.,, 0.
7, -1., 1.
8, 0., 1.
9, 1., 1.
*Element, type=DC2D3, elset=copper
4, 20, 30, 9
*ELEMENT, TYPE=DC2D4
5, 10, 20,
8, 7
*Element, type=CPS3, elset=COPPER
6, 20, 9, 8
*Elset, elset=Square, generate
5, 5, 1
** a comment
*Solid Section, elset=square, material=steel
,
*End Part
*Assembly, name=Assembly
*Instance, name=Plate-1, part=Plate
1., 0., 0.
*End Instance
*Nset, nset=left, instance=Plate-1
10, 7
*Surface, type=ELEMENT, name=joint
Plate-1.Square, S2
*End Assembly
""",
    "plate.obj": """mtllib plate.mtl
v 0 0 0
v 1 0 0
v 2 0 0
v 0 1 0
v 1 1 0
v 2 1 0
vn 0 0 1
vt 0 0
g copper
f 2/1/1 3/1/1 6/1/1
g steel
f -6//1 -5//1 -2//1 -3//1
g copper
f 2 6 5
g left
l 1 4
g joint
l 2 5
""",
    "plate.mesh": """MeshVersionFormatted 2
Dimension
2
Vertices
6
0 0 0
1 0 0
2 0 0
0 1 0
1 1 0
2 1 0
Corners 1
1
Edges 2
1 4 3
2 5 4
Triangles 1
2 3 6 2
Quadrilaterals 1
1 2 5 4 1
Triangles 1
2 6 5 2
Tetrahedra 0
End
""",
    "plate.vtk": """# vtk DataFile Version 2.0
A plate
ASCII
DATASET UNSTRUCTURED_GRID
POINTS 6 float
0 0 0 1 0 0 2 0 0
0 1 0 1 1 0 2 1 0
CELLS 5 19
3 1 2 5
2 0 3
4 0 1 3 4
2 1 4
3 1 5 4
CELL_TYPES 5
5 3 8 3 7
CELL_DATA 5
SCALARS material int
LOOKUP_TABLE default
2 3 1 4 2
""",
    "plate.vtu": """<?xml version="1.0"?>
<VTKFile type="UnstructuredGrid" version="0.1">
<UnstructuredGrid>
<Piece NumberOfPoints="6" NumberOfCells="5">
<Points>
<DataArray type="Float64" NumberOfComponents="3" format="ascii">0 0 0 1 0 0 2 0 0 0 1 0 1 1 0 2 1 0</DataArray>
</Points>
<Cells>
<DataArray type="Int32" Name="connectivity" format="ascii">1 2 5 0 3 0 1 4 3 1 4 1 5 4</DataArray>
<DataArray type="Float64" Name="offsets" format="ascii">3.0 5.0 9.0 11.0 14.0</DataArray>
<DataArray type="UInt8" Name="types" format="ascii">5 3 9 3 7</DataArray>
</Cells>
<CellData>
<DataArray type="Int32" Name="material" format="ascii">2 3 1 4 2</DataArray>
</CellData>
</Piece>
</UnstructuredGrid>
</VTKFile>
""",
    "plate.xdmf": """<Xdmf Version="3.0" xmlns:xi="https://www.w3.org/2001/XInclude">
<Domain>
<Grid Name="mesh">
<Geometry GeometryType="XY"><DataItem Dimensions="6 2">0 0 1 0 2 0 0 1 1 1 2 1</DataItem></Geometry>
<Topology TopologyType="Mixed" NumberOfElements="3">
<DataItem Dimensions="14" NumberType="Int">4 1 2 5 3 4 0 1 4 3 4 1 5 4</DataItem>
</Topology>
<Attribute Name="material" Center="Cell"><DataItem Dimensions="3" NumberType="Int">2 1 2</DataItem></Attribute>
</Grid>
<Grid Name="facets">
<xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"/>
<Topology TopologyType="PolyLine" NodesPerElement="2"><DataItem Dimensions="2 2">0 3 1 4</DataItem></Topology>
<Attribute Name="facets" Center="Cell"><DataItem Dimensions="2 1" NumberType="Int">3 4</DataItem></Attribute>
</Grid>
</Domain>
</Xdmf>
""",
    "plate.off": """OFF
6 3 0
0 0 0
1 0 0
2 0 0
0 1 0
1 1 0
2 1 0
3 1 2 5
4 0 1 4 3 0.5 0.5 0.5
3 1 5 4
""",
    "plate.typ2": """ Vertices
 6
 0. 0.
 1.0D+000 0.
 20.E-001 0.
 0. 1.
 1. 1.
 2. 1.
 CONTROL volumes
 3
 3 2 3 6
 4 1 2
   5 4
 3 2 6 5
 centers
 1.67 0.33
 0.5 0.5
 1.33 0.67
""",
}


def binary_gmsh(version, order):
    def pack(layout, *values):
        return struct.pack(order + layout, *values)

    elements = [(1, 3, [1, 4]), (1, 4, [2, 5]), (2, 2, [2, 3, 6]), (3, 1, [1, 2, 5, 4]), (2, 2, [2, 6, 5])]
    if version == "2.2":
        entities, nodes, cells = b"", b"6\n", b"5\n"
        nodes += b"".join(pack("i3d", number + 1, x, y, 0) for number, (x, y) in enumerate(POINTS))
        cells += b"".join(pack(f"{6 + len(row)}i", kind, 1, 2, 1, tag, 0, *row) for kind, tag, row in elements)
    else:
        entities = pack("4Q", 0, 2, 2, 0) + b"".join(pack("i6dQiQ", tag, *[0] * 6, 1, tag, 0) for tag in (3, 4, 1, 2))
        entities = b"$Entities\n" + entities + b"\n$EndEntities\n"
        nodes = pack("4Q3iQ6Q18d", 1, 6, 1, 6, 2, 1, 0, 6, *range(1, 7), *np.pad(POINTS, [(0, 0), (0, 1)]).ravel())
        cells = pack("4Q", 5, 5, 1, 5)
        cells += b"".join(
            pack(f"3i{2 + len(row)}Q", min(kind, 2), tag, kind, 1, 1, *row) for kind, tag, row in elements
        )
    head = f"$MeshFormat\n{version} 1 8\n".encode() + pack("i", 1) + b"\n$EndMeshFormat\n"
    return head + entities + b"$Nodes\n" + nodes + b"\n$EndNodes\n$Elements\n" + cells + b"\n$EndElements\n"


def read_sample(folder, name, content, **options):
    path = folder / name
    path.unlink(missing_ok=True)  # rewriting in place makes some file systems flush
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_mesh(path, **options)


def outlines(mesh, digits=6):
    points = list(map(tuple, mesh.points.round(digits).tolist()))
    return [[points[vertex] for vertex in cell] for cell in np.split(mesh.connectivity, mesh.offsets[1:-1])]


def shape(mesh, digits=6):
    """The number of vertices, and every side with its tags, grouped by cell with the cell's tags."""
    side_tags = iter(frozenset(mesh.side_tags[label]) for label in mesh.side_labels)
    cells = {
        (frozenset(zip(outline, outline[1:] + outline[:1], side_tags)), frozenset(mesh.cell_tags[label]))
        for outline, label in zip(outlines(mesh, digits), mesh.cell_labels)
    }
    return len(mesh.points), mesh.cell_count, cells


def tagged_cells(mesh, tag):
    cells = zip(outlines(mesh), mesh.cell_labels)
    return {tuple(np.mean(cell, axis=0).round(6)) for cell, label in cells if tag in mesh.cell_tags[label]}


def tagged_sides(mesh, tag):
    return {(start, end) for sides, _ in shape(mesh)[2] for start, end, tags in sides if tag in tags}


def check_plate(mesh, tags=None):
    """`tags` are the file's names for steel, copper, the left side and the joint."""
    assert np.array_equal(mesh.points, POINTS)
    assert [cell.tolist() for cell in np.split(mesh.connectivity, mesh.offsets[1:-1])] == CELLS
    for tag, expected in zip(tags or (), (STEEL, COPPER)):
        assert tagged_cells(mesh, tag) == expected
    for tag, expected in zip((tags or ())[2:], (LEFT, JOINT)):
        assert tagged_sides(mesh, tag) == expected
