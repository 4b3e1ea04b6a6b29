"""MSH 1 and 2, in which every element carries its own physical group."""

import numpy as np

from pvem.base.arrays import Array, offsets_of, ranges
from pvem.kernels.compiled import kernel
from pvem.mesh.draft import Groups, members_by_value
from pvem.mesh.readers.elements import Elements, look_up
from pvem.mesh.readers.gmsh.common import TYPES, File, shape_of
from pvem.mesh.readers.scanner import Lines, Scanner


class Version2(File):
    def __init__(self, scanner: Scanner) -> None:
        super().__init__(scanner)
        self.sections[b"$Nodes"] = self.nodes
        self.sections[b"$ParametricNodes"] = self.parametric_nodes
        self.sections[b"$Elements"] = self.binary_elements if scanner.byte_order else self.elements

    def nodes(self) -> None:
        count = self.scanner.count("$Nodes")
        self.scanner.rest_of_line()
        self.add_nodes(*self.scanner.table(count, "$Nodes", ("i4", 1), ("f8", 3)))

    def parametric_nodes(self) -> None:
        scanner = self.scanner
        what = "$ParametricNodes"
        count = scanner.count(what)
        scanner.rest_of_line()
        if not scanner.byte_order:
            lines = scanner.lines(count, what)
            self.add_nodes(lines.integers(0), lines.columns(1, 3))
            return
        for _ in range(count):  # the length of a record depends on the one before
            number, point, entity = scanner.table(1, what, ("i4", 1), ("f8", 3), ("i4", 2))
            scanner.floats(int(entity[0, 0]) % 3, what)
            self.add_nodes(number, point)

    def elements(self) -> None:
        """Each line has a number, a type, a count of tags, the tags with the physical group first, and the nodes."""
        lines = self.scanner.lines(self.scanner.count("$Elements"), "$Elements", at_least=4).as_integers()
        self.add_lines(lines, first_tag=3, tag_counts=lines.integers(2))

    def add_lines(self, lines: Lines, first_tag: int, tag_counts: Array) -> None:
        shapes = look_up(lines.integers(1), shape_of, 4)
        sound = (tag_counts >= 0) & (lines.widths == first_tag + tag_counts + shapes[:, 0])
        lines.require(sound, "the element has the wrong number of nodes for its type")
        self.add_elements(lines.values, lines.offsets[:-1], lines.offsets[:-1] + first_tag, tag_counts, shapes)

    def binary_elements(self) -> None:
        scanner = self.scanner
        count = scanner.count("$Elements")
        scanner.rest_of_line()
        start = scanner.position
        scanner.skip_to(rb"\$EndElements")
        available = (scanner.position - start) // 4
        scanner.position = start
        values = scanner.integers(available, "$Elements")
        records = np.empty((min(count, available), 3), np.int64)
        node_counts = np.array([TYPES.get(kind, (0,))[0] for kind in range(max(TYPES) + 1)])
        found, end = _find_records(values, node_counts, records)
        if found < count:
            if end + 3 <= available:
                shape_of(int(values[end]))
            raise scanner.truncated("$Elements")
        scanner.position = start + 4 * end
        starts, kinds, tag_counts = records.T
        self.add_elements(values, starts, starts + 1, tag_counts, look_up(kinds, shape_of, 4))

    def add_elements(self, values: Array, numbers: Array, tags: Array, tag_counts: Array, shapes: Array) -> None:
        """`numbers` and `tags` say where in `values` each element has its number and its first tag."""
        physicals = np.where(tag_counts > 0, np.abs(values[tags]), 0)
        by_key = members_by_value(4 * physicals + shapes[:, 1])
        groups: Groups = {(str(key % 4), str(key // 4)): members for key, members in by_key.items() if key >= 4}
        nodes = values[ranges(tags + tag_counts, shapes[:, 0])]
        self.blocks.append(Elements(nodes, offsets_of(shapes[:, 0])[:-1], shapes[:, 1:], groups, values[numbers]))


class Version1(Version2):
    end_mark = b"$END"

    def __init__(self, scanner: Scanner) -> None:
        super().__init__(scanner)
        self.sections = {b"$NOD": self.nodes, b"$ELM": self.elements}

    def elements(self) -> None:
        """Each line has a number, a type, the physical group, the entity, a count of nodes, and the nodes."""
        lines = self.scanner.lines(self.scanner.count("$ELM"), "$ELM", at_least=6).as_integers()
        self.add_lines(lines, first_tag=2, tag_counts=np.full(len(lines.widths), 3))


@kernel
def _find_records(values: Array, node_counts: Array, records: Array) -> tuple[int, int]:
    """Store the start, type and tag count of binary MSH 2 elements; return how many are sound, and where they end."""
    found = position = 0
    while found < len(records) and position + 3 <= len(values):
        kind = values[position]
        count = values[position + 1]
        tag_count = values[position + 2]
        if not (0 <= kind < len(node_counts) and node_counts[kind] and tag_count >= 0):
            break
        width = 1 + tag_count + node_counts[kind]
        if not 0 <= count <= min(len(records) - found, (len(values) - position - 3) // width):
            break
        position += 3
        for _ in range(count):
            records[found, 0] = position
            records[found, 1] = kind
            records[found, 2] = tag_count
            found = found + 1
            position = position + width
    return found, position
