import fcntl
import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from mesh_samples import COPPER, JOINT, LEFT, STEEL, TEXTS, read_sample, shape, tagged_cells, tagged_sides

from pvem.base.errors import InputError
from pvem.mesh import native
from pvem.mesh.generators import generate
from pvem.mesh.load import declared_cells, load_share, read_mesh

DATA = Path(__file__).parents[1] / "data"


@pytest.mark.parametrize("name", ["mesh-v1.h5", "mesh-v1.vtu"])
def test_version_1_stays_readable(name):
    mesh = read_mesh(DATA / name)
    assert (tagged_cells(mesh, "steel"), tagged_cells(mesh, "copper")) == (STEEL, COPPER)
    assert (tagged_sides(mesh, "left"), tagged_sides(mesh, "joint")) == (LEFT, JOINT)


@pytest.mark.parametrize("parts", [1, 3, 16])
def test_shares_are_compact_and_make_up_the_mesh(tmp_path, monkeypatch, parts):
    monkeypatch.setattr(native, "CHUNK_ROWS", 50)
    mesh = generate("quad:24x24").take(np.random.default_rng(0).permutation(576))
    native.write_native(mesh, tmp_path / "a.h5")
    shares = [load_share(str(tmp_path / "a.h5"), part=part, parts=parts) for part in range(parts)]
    assert sorted(np.concatenate([share.cell_ids for share in shares])) == list(range(576))
    for share in shares:
        assert shape(share) == shape(mesh.take(np.flatnonzero(np.isin(mesh.cell_ids, share.cell_ids))))
        assert np.array_equal(share.points, mesh.points[share.vertex_ids])
        assert share.cell_count == 576 // parts and len(share.points) < 1.5 * share.cell_count


def test_the_layout_is_that_of_the_manual(tmp_path):
    native.write_native(read_sample(tmp_path, "a.msh", TEXTS["plate2.msh"]), tmp_path / "a.h5")
    with h5py.File(tmp_path / "a.h5") as file:
        assert dict(file.attrs) == {"format": b"pvem-mesh", "version": 1}
        assert {name: data.dtype.name for name, data in file.items()} == {
            "points": "float64",
            **dict.fromkeys(["offsets", "vertex_ids", "cell_ids"], "int64"),
            **dict.fromkeys(["connectivity", "cell_labels", "side_labels"], "int32"),
            "tags": "uint8",
        }
        assert list(dict.fromkeys(file["connectivity"][:])) == list(range(6))
        tags = json.loads(file["tags"][:].tobytes())
        assert tags["cells"][file["cell_labels"][list(file["cell_ids"]).index(1)]] == ["steel", "1"]
        assert ["left", "1"] in tags["sides"]


def test_a_locked_file_is_read(tmp_path):
    with shutil.copyfile(DATA / "mesh-v1.h5", tmp_path / "a.h5").open() as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        assert read_mesh(tmp_path / "a.h5").cell_count == 3


def test_more_parts_than_cells():
    shares = [load_share(str(DATA / "mesh-v1.h5"), part=part, parts=5, scale=2) for part in range(5)]
    assert [share.cell_count for share in shares] == [0, 1, 0, 1, 1]
    assert len({(share.cell_tags, share.side_tags) for share in shares}) == 1
    assert np.concatenate([share.points for share in shares]).max() == 4


def test_part_0_gets_all_of_a_foreign_file(tmp_path):
    read_sample(tmp_path, "a.off", TEXTS["plate.off"])
    assert [load_share(str(tmp_path / "a.off"), part=part, parts=2).cell_count for part in (0, 1)] == [3, 0]


def test_declared_cells():
    assert declared_cells("quad:100000x100000") == 10**10
    assert declared_cells(str(DATA / "mesh-v1.h5")) == 3
    assert declared_cells(str(DATA / "mesh-v1.vtu")) is None


@pytest.mark.parametrize("scale", [0, -1, float("nan"), float("inf")])
def test_bad_scales(scale):
    with pytest.raises(InputError, match="scale must be a positive number"):
        read_mesh(DATA / "mesh-v1.h5", scale=scale)


def test_missing_files_and_folders(tmp_path):
    for source, message in [(tmp_path / "gone.h5", "does not exist"), (tmp_path, "is a folder")]:
        with pytest.raises(InputError, match=message):
            load_share(str(source))


def claim_more_points(file):
    del file["points"]
    file.create_dataset("points", (10**12, 2), float, chunks=(1000, 2))


EDITS = {
    "version 2, and this pvem reads up to 1; upgrade": lambda file: file.attrs.modify("version", 2),
    "not a pvem mesh": lambda file: file.attrs.pop("format"),
    "damaged .*offsets": lambda file: file.pop("offsets"),
    "vertex index is out of range": lambda file: file["connectivity"].write_direct(np.full(10, 6)),
    "too few or too many vertices": lambda file: file["offsets"].write_direct(np.array([0, 7, 3, 10])),
    "clockwise": lambda file: file["points"].write_direct(file["points"][:] * [1, -1]),
    "cell label is out of range": lambda file: file["cell_labels"].write_direct(np.full(3, 9)),
    "'points' is incomplete": claim_more_points,
}


@pytest.mark.parametrize("message", EDITS)
def test_edited_files_are_refused(tmp_path, message):
    path = shutil.copyfile(DATA / "mesh-v1.h5", tmp_path / "a.h5")
    with h5py.File(path, "r+") as file:
        EDITS[message](file)
    with pytest.raises(InputError, match=message):
        read_mesh(path)


def test_a_flipped_bit_or_a_lost_end_never_changes_the_mesh(tmp_path):
    whole, expected = (DATA / "mesh-v1.h5").read_bytes(), shape(read_mesh(DATA / "mesh-v1.h5"))
    refused = 0
    for position in np.flatnonzero(np.frombuffer(whole, np.uint8))[::7]:
        with pytest.raises(InputError):
            read_sample(tmp_path, "a.h5", whole[:position])
        try:
            flipped = whole[:position] + bytes([whole[position] ^ 4]) + whole[position + 1 :]
            assert shape(read_sample(tmp_path, "a.h5", flipped)) == expected
        except InputError:
            refused += 1
    assert refused > 50
