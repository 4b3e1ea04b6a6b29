"""Exodus II and Genesis, a netCDF file. Nodes, elements and sides are counted from 1, and elements across all blocks.

coordx, coordy, coordz, or coord    coordinates
connectN                            the nodes of block N, with its `elem_type`; for polygons, ebepecntN has sizes
elem_ssN, side_ssN                  side set N
node_nsN, elem_elsN                 node set N, element set N
eb_prop1, eb_names                  the numbers and names of the blocks; likewise ss_, ns_ and els_
vals_elem_varVebN, name_elem_var    element variable V on block N
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from pvem.base.arrays import Array
from pvem.base.errors import InputError
from pvem.mesh.draft import Draft, as_integers, join_groups, overlay, tags_of
from pvem.mesh.readers.cell_data import groups_in_data
from pvem.mesh.readers.elements import SOLID, Elements, join, standard_shape, to_draft
from pvem.mesh.readers.netcdf import read_variables
from pvem.mesh.readers.text import padded_name, quote

_WANTED = re.compile(
    r"coord[xyz]?|(connect|ebepecnt|elem_ss|side_ss|node_ns|elem_els)\d{1,9}|(eb|ss|ns|els|es|ed)_(prop1|names)"
    r"|name_elem_var|vals_elem_var\d+eb\d+|el_blk_cnt_global"
)
_DIMENSIONS = {"SPH": 0, "CIR": 0, "BAR": 1, "BEA": 1, "TRU": 1, "EDG": 1, "ROD": 1, "TRI": 2, "QUA": 2, "SHE": 2}
_SOLIDS = ("HEX", "TET", "WED", "PYR", "NFA")
_KINDS = {"eb": "block", "ss": "sideset", "ns": "nodeset", "els": "elemset"}


def read(path: Path) -> Draft:
    return _File(path).draft()


class _File:
    def __init__(self, path: Path) -> None:
        self.variables = read_variables(path, _WANTED)
        self.points = self.coordinates()
        self.notes: list[str] = []

    def draft(self) -> Draft:
        blocks = {index: self.block(index, tags) for index, tags in self.entities("eb", "connect")}
        elements = join(list(blocks.values()))
        count = len(elements.starts)
        if "el_blk_cnt_global" in self.variables and self.integers("el_blk_cnt_global").sum() > count:
            raise InputError("this is one rank's piece of a mesh; join the pieces with epu")
        if self.variables.keys() & {"es_prop1", "ed_prop1"}:
            self.notes.append("ignored its edge blocks and edge sets; side sets are read")
        sets = [(tags, self.elements(f"elem_els{index}", count)) for index, tags in self.entities("els", "elem_els")]
        lines = []
        for tags, cells, sides in self.side_sets(blocks, elements):
            sets.append((tags, cells[sides < 0]))
            lines.append((tags, elements.sides(cells[sides >= 0], sides[sides >= 0])))
        # Each kind of set has numbers of its own, so a bare number goes to the first that has it.
        groups = overlay(groups_in_data(self.element_data(blocks)), elements.groups)
        groups = overlay(groups, join_groups((tags, members) for tags, members in sets if len(members)))
        draft = to_draft(self.points, replace(elements, groups=groups), base=1, notes=self.notes)
        edge_groups = overlay(join_groups((tags, pairs) for tags, pairs in lines if len(pairs)), draft.edge_groups)
        node_sets = [(tags, self.integers(f"node_ns{index}") - 1) for index, tags in self.entities("ns", "node_ns")]
        return replace(draft, edge_groups=edge_groups, vertex_groups=join_groups(node_sets))

    def coordinates(self) -> Array:
        if "coord" in self.variables:
            axes = list(np.atleast_2d(self.values("coord")))
        else:
            axes = [self.values(f"coord{axis}").ravel() for axis in "xyz" if f"coord{axis}" in self.variables]
        if len(axes) not in (2, 3) or len({axis.shape for axis in axes}) != 1 or axes[0].ndim != 1:
            raise InputError("the file has no Exodus nodes with 2 or 3 coordinates; export a 2D mesh as Exodus II")
        with np.errstate(invalid="ignore"):
            return np.column_stack(axes).astype(float)

    def entities(self, kind: str, stem: str) -> Iterator[tuple[int, tuple[str, ...]]]:
        """The index N and the tags of each block or set that is not empty."""
        numbers = self.integers(f"{kind}_prop1").tolist() if f"{kind}_prop1" in self.variables else []
        given = self.names(f"{kind}_names")
        indices = sorted(int(match[1]) for name in self.variables if (match := re.fullmatch(stem + r"(\d+)", name)))
        number_of = {index: index for index in indices} | dict(enumerate(numbers, 1))
        names = {number_of.get(index, index): name for index, name in enumerate(given, 1)}
        for index in indices:
            own = dict(enumerate(given, 1)).get(index, "")  # some writers give every set one number
            yield index, tags_of(number_of[index], names | {number_of[index]: own}, _KINDS[kind])

    def type_of(self, index: int) -> str:
        return self.variables[f"connect{index}"].attributes.get("elem_type", "").upper()

    def block(self, index: int, tags: tuple[str, ...]) -> Elements:
        kind = self.type_of(index)
        nodes = as_integers(self.values(f"connect{index}"), "the nodes of a block") - 1
        if kind.startswith(_SOLIDS):
            raise InputError(SOLID.format(f"it has elements of type {quote(kind)}"))
        if kind == "NSIDED":
            sizes = self.integers(f"ebepecnt{index}")
            if sizes.sum() != nodes.size or not ((sizes >= 3) & (sizes <= nodes.size)).all():
                raise InputError(f"the sizes of the polygons of {quote(tags[0])} do not fit their nodes")
            return Elements.polygons(sizes, nodes.ravel(), {tags: np.arange(len(sizes))})
        if kind[:3] not in _DIMENSIONS or nodes.ndim != 2:
            raise InputError(f"the element type {quote(kind)} is not supported; use TRI, QUAD, SHELL or NSIDED")
        size = nodes.shape[1]
        dimension = _DIMENSIONS[kind[:3]]
        if kind.startswith("SHELL") and size < 4 and (size == 2 or self.points.shape[1] == 2):
            dimension = 1
        if (kind[:3], size) in (("TRI", 4), ("QUA", 5)):  # the last node is at the centre
            size -= 1
        return Elements.alike(nodes, standard_shape(dimension, size), {tags: np.arange(len(nodes))})

    def side_sets(
        self, blocks: dict[int, Elements], elements: Elements
    ) -> Iterator[tuple[tuple[str, ...], Array, Array]]:
        """The tags, elements and sides of each set. Sides count from 0, and a negative one is the whole element.

        The sides 1 and 2 of a shell are its faces. So are those of a triangle with three coordinates, except that
        libMesh numbers its edges 1 to 3 all the same. The sides of a truss are its ends, which tag nothing.
        """
        count = len(elements.starts)
        block_of = np.repeat(np.arange(len(blocks)), [len(block.starts) for block in blocks.values()])
        types = [self.type_of(index) for index in blocks]
        is_shell = np.array(["SHELL" in kind for kind in types], bool)[block_of]
        is_unclear = np.array([kind[:3] == "TRI" and self.points.shape[1] == 3 for kind in types], bool)[block_of]
        is_unclear &= ~is_shell
        is_truss = np.array([kind[:3] == "TRU" for kind in types], bool)[block_of]
        sets = []
        for index, tags in self.entities("ss", "elem_ss"):
            cells = self.elements(f"elem_ss{index}", count)
            sides = self.integers(f"side_ss{index}")
            if len(sides) != len(cells):
                raise InputError(f"the side set {quote(tags[0])} has not as many sides as elements; export it again")
            sets.append((tags, cells[~is_truss[cells]], sides[~is_truss[cells]]))
        used = {side for _, cells, sides in sets for side in np.unique(sides[is_unclear[cells]]).tolist()}
        if max(used, default=0) > 3:
            is_shell |= is_unclear
        is_settled = max(used, default=0) > 3 or (3 in used and len(used) > 1)
        for tags, cells, sides in sets:
            if not is_settled and is_unclear[cells].any():
                self.notes.append(
                    f"ignored the side set {quote(tags[0])}, whose sides could be faces or edges of its triangles; "
                    "export the mesh with two coordinates"
                )
                continue
            dimensions, corners, _ = elements.shapes[cells].T
            edges = np.where(dimensions == 2, sides - 1 - 2 * is_shell[cells], -1)
            if ((sides < 1) | (edges >= corners)).any():
                raise InputError(f"the side set {quote(tags[0])} lists a side that its element lacks; export it again")
            yield tags, cells, edges

    def element_data(self, blocks: dict[int, Elements]) -> dict[str, Array]:
        """The first values of the variables that all blocks have."""
        data = {}
        for number, name in enumerate(self.names("name_elem_var"), 1):
            keys = [f"vals_elem_var{number}eb{index}" for index in blocks]
            if keys and all(key in self.variables for key in keys):
                parts = [self.values(key)[:1].ravel() for key in keys]
                if all(len(part) == len(block.starts) for part, block in zip(parts, blocks.values())):
                    data[name] = np.concatenate(parts)
        return data

    def values(self, name: str) -> Array:
        if name not in self.variables or self.variables[name].values.dtype.kind not in "iuf":
            raise InputError(f"the variable {name!r} is missing or holds no numbers; export the mesh again")
        return np.atleast_1d(self.variables[name].values)

    def integers(self, name: str) -> Array:
        return as_integers(self.values(name).ravel(), f"the values of {name!r}")

    def elements(self, name: str, count: int) -> Array:
        members = self.integers(name) - 1
        for member in members[(members < 0) | (members >= count)][:1]:
            raise InputError(f"{name!r} lists element {member + 1}, but there are {count}; export the mesh again")
        return members

    def names(self, name: str) -> list[str]:
        rows = np.atleast_2d(self.variables[name].values) if name in self.variables else ()
        return [padded_name(row.tobytes()) for row in rows]
