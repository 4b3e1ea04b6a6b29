import numpy as np
import pytest
from support import DATA, solve

from pvem import InputError, RunError
from pvem.case.load import builtin_cases, load_case
from pvem.case.overrides import parse_assignment

CLEAN = (DATA / "case-v1.toml").read_text(encoding="utf-8")
SQUARE = {"mesh": {"source": "quad:4x4"}, "time": {"end": 0.01}}


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("cp1252"),
        CLEAN.replace("end = 0.5", 'end = "0.5"').replace("order = 2", 'order = " 2"').encode(),
        CLEAN.replace("[[material]]", "[material]").encode(),
    ],
    ids=["bom", "crlf", "utf-16", "utf-16 without a mark", "code page in a comment", "quoted", "single table"],
)
def test_a_case_reads_the_same_however_it_was_saved(tmp_path, content):
    (tmp_path / "case.toml").write_bytes(content)
    assert load_case(tmp_path / "case.toml").settings == load_case(DATA / "case-v1.toml").settings


def test_paths_follow_the_file_unless_overridden(tmp_path):
    (tmp_path / "a.toml").write_text('mesh.source = "m.off"\ntime.end = 1\noutput.directory = "out"')
    case = load_case(tmp_path / "a.toml")
    assert (case.mesh_path, case.directory) == (tmp_path / "m.off", tmp_path / "out")
    case = load_case(tmp_path / "a.toml", {"mesh.source": "n.off", "output.directory": "here"})
    assert (str(case.mesh_path), str(case.directory)) == ("n.off", "here")


def test_set_reaches_every_kind_of_key():
    texts = ["method.lumping=floor", "material.1.conductivity=[[2, 0], [0, 3]]", "material[0].capacity=1 + x"]
    texts += ["parameters.contrast=5", "output.probes=[[0.5, 0.5]]", "boundary.dirichlet=2", "time.end=contrast/2"]
    settings = load_case("sj10", dict(map(parse_assignment, texts))).settings
    assert (settings.method.lumping, settings.time.end, settings.output.probes) == ("floor", 2.5, ((0.5, 0.5),))
    assert (settings.material[0].capacity, settings.material[1].conductivity) == ("1 + x", [[2, 0], [0, 3]])
    assert settings.boundary[0].dirichlet == 2


@pytest.mark.parametrize("name", builtin_cases())
def test_built_in_cases_load_and_say_what_they_are(name):
    assert load_case(name).settings.version == 1 and not load_case(name).warnings
    assert builtin_cases()[name].read_text().startswith("# ")


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"time__sheme": "euler"}, "unknown key 'time.sheme'; did you mean 'scheme'"),
        ({"method__dt": 1}, r"belongs under \[time\]"),
        ({"material": [{"conductivty": 1}]}, r"material\[0\].conductivty'; did you mean 'conductivity'"),
        ({"time__scheme": "rk3"}, "did you mean 'ssprk3'"),
        ({"time__end": -1}, "time.end: expected a number > 0"),
        ({"time__end": float("nan")}, "time.end"),
        ({"time__end": "soon"}, "time.end must be a number"),
        ({"time": {}}, "time.end is missing"),
        ({"method__order": 5}, "method.order: expected a whole number <= 4"),
        ({"method__lumping": "flor"}, "did you mean 'floor'"),
        ({"version": 2}, "upgrade pvem"),
        ({"parameters": {"x": 1}}, "reserved"),
        ({"parameters__k": 1}, "no such parameter"),
        ({"mesh": {}}, "mesh.source is missing"),
        ({"mesh__scale": 2}, "mesh.scale is for files"),
        ({"boundary": [{"tag": "lft", "flux": 1}]}, "no edge tag 'lft'; its edge tags are left, right, bottom, top"),
        ({"boundary": [{"where": "x == 2", "flux": 1}]}, r"boundary\[0\] selects no boundary edge"),
        ({"boundary": [{"where": "x == 0.5", "flux": 1}]}, "selects no boundary edge"),
        ({"boundary": [{"flux": 1, "dirichlet": 0}]}, "give dirichlet alone"),
        ({"boundary": [{"robin": {"ambient": 0}}]}, "add the key 'coefficient'"),
        ({"boundary": [{"robin": {"coefficient": "x - 0.5"}}]}, "coefficient is negative at x = "),
        ({"boundary": [{"dirichlet": "1/x"}]}, "dirichlet is not finite at x = 0"),
        ({"boundary": [{"flux": "sqrt(x - 1)"}]}, "flux is not finite"),
        ({"material": [{"where": "x < 0.5"}]}, "8 cells have no material"),
        ({"material": [{}, {"where": "x > 1"}]}, r"material\[1\] selects no cell"),
        ({"material": [{"tag": "steel"}]}, "no cell tag 'steel'"),
        ({"material": [{"conductivity": [[1, 2], [2, 1]]}]}, "conductivity is not positive definite"),
        ({"material": [{"conductivity": [[1, 0.1], [0, 1]]}]}, "not symmetric"),
        ({"material": [{"conductivity": [1, 2]}]}, "wrong shape"),
        ({"material": [{"capacity": "t"}]}, "'t' is not known here"),
        ({"material": [{"conductivity": np.ones(3)}]}, "has 3 values; give one for each cell, 16"),
        ({"material": [{"capacity": "x - 0.5"}]}, "capacity is not positive at x = "),
        ({"equation__source": "log(x - 0.5)"}, "equation.source is not finite at x = "),
        ({"equation__source": "log(x - 0.5 + t)"}, "equation.source is not finite at t = 0"),
        ({"equation__source": "x/t"}, "equation.source is not finite at t = 0"),
        ({"equation__source": True}, "cannot be bool"),
        ({"equation__initial": "1/y"}, "equation.initial is not finite"),
        ({"equation__reaction": "1/u"}, "equation.reaction is not finite at u = 0"),
        ({"equation__exact": lambda t, x, y: x}, "give equation.source"),
        ({"output__probes": [[0.5, 1.01]]}, r"output.probes\[0\] = \[0.5, 1.01\] is outside"),
        ({"output__every": 1e-12}, "raise it"),
        ({"time__scheme": "steady", "equation__source": 1}, "no steady state"),
        ({"time__scheme": "ssprk3", "time__dt": 1.0}, "past the stability limit of ssprk3 on this mesh, 0.03926"),
        ({"time__scheme": "euler", "time__cfl": 1.5}, "past the stability limit"),
    ],
    ids=lambda value: str(value).partition(" at 0x")[0],
)
def test_bad_input_names_its_file_key_and_remedy(overrides, message):
    with pytest.raises(InputError, match=message) as refusal:
        solve(SQUARE, **overrides)
    assert str(refusal.value).startswith("case: ")


@pytest.mark.parametrize(("mesh", "message"), [("quad:90000x90000", "32 bits|GB"), ("voronoi:900000000", "at least")])
def test_a_problem_that_cannot_fit_is_refused_at_once(mesh, message):
    with pytest.raises(InputError, match=message):
        solve(mesh__source=mesh)


def test_unreadable_cases(tmp_path):
    (tmp_path / "broken.toml").write_text("[time]\nend = 1,5\n")
    for name, message in [
        (tmp_path / "broken.toml", "not valid TOML.*line 2"),
        (tmp_path / "absent.toml", "does not exist"),
        (tmp_path, "is a folder"),
        ("manufacture", "did you mean 'manufactured'"),
    ]:
        with pytest.raises(InputError, match=message):
            load_case(name)


@pytest.mark.parametrize(
    ("name", "content", "argument", "message"),
    [
        ("plate.toml", "", "plate", "did you mean 'plate.toml'"),
        ("plate.msh", "$MeshFormat\n4.1 0 8\n", "plate.msh", "not a case file.*--mesh plate.msh"),
        ("plate.txt", "[time]\nend = 1,5", "plate.txt", "not valid TOML"),
        ("unused", "", "voronoi:100", "give it as --mesh voronoi:100"),
        ("a.toml", "[material]\ntag = 1\n[material]\ntag = 2", "a.toml", r"double brackets, as \[\[material\]\]"),
        ("a.toml", "[boundary]\nflux = 1\n[[boundary]]\nflux = 2", "a.toml", r"as \[\[boundary\]\]"),
        ("a.toml", "[material.steel]\ncapacity = 2", "a.toml", r'write \[\[material\]\], and under it name = "steel"'),
        ("a.toml", "[mesh]\nsource = \u201cquad:2x2\u201d # é", "a.toml", r"U\+201C, left double quotation mark"),
        ("a.toml", 'time.end = "2 *\u200b 3"', "a.toml", "zero width space"),
        ("unused", "", DATA / "faults" / "no-break-space.toml", r"line 3.*U\+00A0, no-break space"),
    ],
)
def test_common_slips_get_their_own_hint(tmp_path, monkeypatch, name, content, argument, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / name).write_text(content, encoding="utf-8")
    with pytest.raises(InputError, match=message):
        load_case(argument)


def test_set_finds_an_entry_by_its_name_or_tag():
    case = SQUARE | {
        "material": [{"name": "steel 1.4301"}, {"tag": "foam"}],
        "boundary": [{"tag": "top", "flux": 0}, {"name": "top", "robin": {"coefficient": 1}}],
    }
    changes = {"material.steel 1.4301.capacity": 2, "material[foam].capacity": 3, "boundary.top.robin.ambient": 4}
    settings = load_case(case, changes).settings
    assert [entry.capacity for entry in settings.material] == [2, 3] and settings.boundary[1].robin.ambient == 4
    with pytest.raises(InputError, match="did you mean 'foam'"):
        load_case(case, {"material.fome.capacity": 1})
    with pytest.raises(InputError, match="pick one by its number"):
        load_case(case, {"material.0.tag": "foam", "material.foam.capacity": 1})


@pytest.mark.parametrize(
    ("case", "overrides", "warning"),
    [
        ("sj10", {"material.2.conductivity": 5}, "material[0] has no effect"),
        ("sj10", {"material.2.conductivity": 5}, "material[2] has neither tag nor where"),
        ("nafems-t3", {"boundary.2": {"tag": ["left", "top"], "flux": 1}}, "so put it after boundary[2]"),
        ("sj10", {"material.1.capacity": 4e6}, "material[0] has no capacity and so gets 1"),
        ("sj10", {"material.0": {"where": "x < 0.5"}}, "material[0] has no conductivity"),
    ],
)
def test_a_likely_slip_gets_a_warning(capfd, case, overrides, warning):
    solve(case, **overrides, time__end=1e-3, mesh__source="quad:4x4")
    assert warning in capfd.readouterr().err


def test_a_built_in_case_that_hides_a_file_says_so(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    solve("patch")
    assert "warning" not in capfd.readouterr().err
    (tmp_path / "patch.toml").touch()
    solve("patch")
    assert "for the file in this folder, give patch.toml" in capfd.readouterr().err


def test_data_that_will_fail_later_are_announced_first(capfd):
    with pytest.raises(RunError, match="stopped being finite"):
        solve(SQUARE, equation__source="sqrt(0.005 - t)", time__scheme="ssprk3")
    assert "equation.source is not finite at t = 0.005" in capfd.readouterr().err
