import numpy as np
import pytest
from mesh_samples import DATA, LEFT, TEXTS, read_sample, tagged_cells, tagged_sides

from pvem.base.errors import InputError
from pvem.mesh.load import read_mesh
from pvem.mesh.quality import describe

SQUARE = "*Node\n1, 0, 0\n2, 1, 0\n3, 1, 1\n4, 0, 1\n*Element, type=DC2D4, elset=E\n1, 1, 2, 3, 4\n"
TWO_SQUARES = f"""*Part, name=P\n{SQUARE}*Nset, nset=side\n1, 4\n*End Part\n*Assembly, name=Assembly
*Instance, name=A, part=P\n*End Instance\n*Instance, name=B, part=P\n3, 0, 0\n*End Instance\n"""
LEFT_OF_B = {((3, 1), (3, 0))}


def test_instances_are_turned_and_joined(tmp_path):
    (tmp_path / "nodes.txt").write_text("*Node\n1, 0, 0\n2, 1, 0\n3, 0, 1\n4, .5, 0\n5, .5, .5\n6, 0, .5\n")
    deck = """*Part, name=P\n*Include, input=nodes.txt\n*Element, type=DC2D6, elset=E\n1, 1, 2, 3, 4, 5, 6\n*End Part
*Instance, name=A, part=P\n*End Instance\n*Instance, name=B, part=P\n1, 1, 0\n1, 1, 0, 1, 1, 1, 180\n*End Instance
*Surface, name=top\nB.E, S1\n*Elset, elset=upper\nB.1\n"""
    mesh = read_sample(tmp_path, "a.inp", deck)
    assert (describe(mesh)["area"], describe(mesh)["boundary_length"]) == pytest.approx((1, 4))
    assert tagged_sides(mesh, "top") == {((1, 1), (0.5, 1)), ((0.5, 1), (0, 1))}
    assert tagged_cells(mesh, "upper") == {(0.666667, 0.666667)}


def test_the_assemblys_set_hides_a_parts_of_the_same_name():
    notes = []
    mesh = read_mesh(DATA / "quirks" / "abaqus_same_set_name.inp", notify=notes.append)
    assert {x for side in tagged_sides(mesh, "Set-1") for x, _ in side} == {0}
    assert len(tagged_cells(mesh, "Set-1")) == 16  # the assembly has no element set of that name
    assert len(notes) == 1 and "a part's is 'Part-1-1.Set-1'" in notes[0]


def test_element_sets_and_surfaces_hide_too(tmp_path):
    deck = TWO_SQUARES + "*Elset, elset=e, instance=B\n1\n*Surface, name=SIDE\nE, S4\n"
    mesh = read_sample(tmp_path, "a.inp", deck)
    assert tagged_cells(mesh, "E") == {(3.5, 0.5)}
    assert tagged_cells(mesh, "A.E") == {(0.5, 0.5)}
    assert tagged_sides(mesh, "side") == LEFT_OF_B


def test_a_parts_set_is_a_tag_for_each_instance_and_for_all(tmp_path):
    notes = []
    mesh = read_sample(tmp_path, "a.inp", TWO_SQUARES, notify=notes.append)
    assert [tagged_sides(mesh, tag) for tag in ("A.side", "B.side", "side")] == [LEFT, LEFT_OF_B, LEFT | LEFT_OF_B]
    assert notes == ["a.inp: the tag 'E' joins the sets of several instances; one alone is 'A.E'; likewise 'side'"]


def test_a_set_of_the_assembly_may_span_instances(tmp_path):
    deck = TWO_SQUARES + "*Elset, elset=both\nA.E, B.1\n*Surface, name=lefts\nboth, S4\n"
    assert tagged_sides(read_sample(tmp_path, "a.inp", deck), "lefts") == LEFT | LEFT_OF_B


def test_a_material_is_not_hidden_by_a_set(tmp_path):
    deck = TWO_SQUARES.replace("*End Part", "*Solid Section, elset=E, material=E\n*End Part")
    assert len(tagged_cells(read_sample(tmp_path, "a.inp", deck), "E")) == 2


def test_ranges_with_a_short_parameter_before_their_nodes(tmp_path):
    mesh = read_sample(tmp_path, "a.inp", "*Nset, nset=odd, gen\n1, 999999999999, 3\n" + SQUARE)
    assert tagged_sides(mesh, "odd") == LEFT
    mesh = read_sample(tmp_path, "a.inp", SQUARE + "*Nset, nset=three, GENER\n1, 3\n")
    assert len(tagged_sides(mesh, "three")) == 2


def test_a_beams_third_node_only_orients_it(tmp_path):
    mesh = read_sample(tmp_path, "a.inp", SQUARE + "*Element, type=B31, elset=beam\n2, 1, 4, 3\n")
    assert tagged_sides(mesh, "beam") == LEFT


BOTTOM, RIGHT, TOP = {((0, 0), (1, 0))}, {((1, 0), (1, 1))}, {((1, 1), (0, 1))}
RIM = BOTTOM | RIGHT | TOP | LEFT


@pytest.mark.parametrize(
    ("kind", "label", "sides"),
    [
        ("CPS4", "", RIM),
        ("CPS4", "S1", BOTTOM),
        ("CAX4", "S3", TOP),
        ("CPS4", "SP", None),
        ("S4R", "", None),
        ("M3D4", "", None),
        ("DS4", "SNEG", None),
        ("S4R", "EDGE", RIM),
        ("S4R", "E2", RIGHT),
        # The faces of a shell in the manual of CalculiX 2.11.
        ("S4", "S1", None),
        ("S4", "S2", None),
        ("S4", "S3", BOTTOM),
        ("S4", "S6", LEFT),
    ],
)
def test_a_face_is_a_side_of_a_plane_element_but_the_whole_of_a_shell(tmp_path, kind, label, sides):
    mesh = read_sample(tmp_path, "a.inp", SQUARE.replace("DC2D4", kind) + f"*Surface, name=skin\nE, {label}\n")
    assert tagged_sides(mesh, "skin") == (sides or set())
    assert tagged_cells(mesh, "skin") == (set() if sides else {(0.5, 0.5)})


@pytest.mark.parametrize("label", ["", "SPOS", "S1"])
def test_the_face_of_a_beam_is_its_line(tmp_path, label):
    deck = SQUARE + f"*Element, type=B21\n2, 1, 4\n*Surface, name=skin\n2, {label}\n"
    assert tagged_sides(read_sample(tmp_path, "a.inp", deck), "skin") == LEFT


@pytest.mark.parametrize("rest", ["\n2, END1", ", type=CUTTING SURFACE\n0.5, 0, 0, 1, 0, 0\nE", "\n,"])
def test_a_surface_that_tags_nothing_is_named(tmp_path, rest):
    notes = []
    deck = SQUARE + f"*Element, type=B21\n2, 1, 4\n*Surface, name=skin{rest}\n"
    assert read_sample(tmp_path, "a.inp", deck, notify=notes.append).side_tags == ((),)
    assert len(notes) == 1 and "ignored" in notes[0] and "'skin'" in notes[0]


def test_a_surface_of_nodes(tmp_path):
    assert tagged_sides(read_sample(tmp_path, "a.inp", SQUARE + "*Surface, name=a, type=NODE\n1, 0.5\n4"), "a") == LEFT


def test_a_node_set_gives_way_to_a_surface_of_its_name(tmp_path):
    deck = SQUARE + "*Nset, nset=a\n1, 2, 3, 4\n*Surface, name=a\nE, S4\n"
    assert tagged_sides(read_sample(tmp_path, "a.inp", deck), "a") == LEFT


def test_cylindrical_nodes(tmp_path):
    polar = np.random.default_rng(0).uniform([[1, -40], [1, 60], [1, 170]], [[2, 0], [2, 100], [2, 220]])
    nodes = "".join(f"{number}, {radius!s}, {angle!s}\n" for number, (radius, angle) in enumerate(polar, 1))
    mesh = read_sample(tmp_path, "a.inp", f"*Node, system=c\n{nodes}*Element, type=CPS3\n1, 1, 2, 3")
    assert np.allclose(mesh.points @ [1, 1j], polar[:, 0] * np.exp(1j * np.radians(polar[:, 1])))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("*Node", "*Node, system=S", "line 4: \\*NODE with SYSTEM='S' is not supported"),
        ("type=CPS3", "type=CPS3, offset=100", "line 16: the parameter 'OFFSET' of \\*ELEMENT is not supported"),
        ("part=Plate", "instance=Old, library=old", "parameter 'INSTANCE' of \\*INSTANCE"),
        ("type=ELEMENT", "combine=UNION", "\\*SURFACE with COMBINE is not supported"),
        ("type=ELEMENT", "crop", "\\*SURFACE with CROP is not supported"),
        ("*End Assembly", "*Imperfection", "\\*IMPERFECTION is not supported"),
        ("*End Assembly", "*Ngen\n1, 5", "\\*NGEN is not supported; write out"),
        ("*End Assembly", "*Elgen\n1, 5", "\\*ELGEN is not supported; write out"),
        ("*Node", "*System\n1, 0, 0\n*Node", "\\*SYSTEM is not supported; write out"),
        ("instance=Plate-1", "instance=Plate-2", "the instance 'Plate-2' is not defined"),
        ("6, 20, 9, 8", "6, 20, 9, 8, 1, 10, 20, 7", "line 17: a CPS3 element must have a number and 3 nodes"),
    ],
)
def test_refusals(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        read_sample(tmp_path, "a.inp", TEXTS["plate.inp"].replace(old, new))
