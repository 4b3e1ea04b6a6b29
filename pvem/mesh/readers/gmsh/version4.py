"""MSH 4.0 and 4.1, in which elements belong to entities and entities to physical groups."""

import numpy as np

from pvem.mesh.draft import Groups
from pvem.mesh.readers.elements import Elements
from pvem.mesh.readers.gmsh.common import File, shape_of
from pvem.mesh.readers.scanner import Scanner


class Version4(File):
    def __init__(self, scanner: Scanner, version: float, size_type: str) -> None:
        super().__init__(scanner)
        self.version = version
        self.size_type = size_type
        self.physicals: dict[tuple[int, int], list[int]] = {}  # by dimension and entity
        self.sections[b"$Entities"] = self.entities
        self.sections[b"$PartitionedEntities"] = self.partitioned_entities
        self.sections[b"$Nodes"] = self.nodes
        self.sections[b"$Elements"] = self.elements

    def size(self, what: str) -> int:
        return self.scanner.count(what, self.size_type)

    def tags(self, what: str) -> list[int]:
        return self.scanner.integers(self.size(what), what).tolist()

    def partitioned_entities(self) -> None:
        self.size("$PartitionedEntities")
        self.scanner.integers(2 * self.size("the ghost entities"), "the ghost entities")
        self.entities(partitioned=True)

    def entities(self, partitioned: bool = False) -> None:
        scanner = self.scanner
        what = "the entities"
        for dimension, count in enumerate([self.size(what) for _ in range(4)]):
            for _ in range(count):
                entity = int(scanner.integers(1, what)[0])
                parent_dimension = dimension
                if partitioned:
                    parent_dimension = scanner.integers(2, what)[0]
                    self.tags(what)
                scanner.floats(3 if dimension == 0 and self.version > 4 else 6, what)
                physicals = self.tags(what)
                # The cut between two partitions carries the groups of the surface that it cuts.
                self.physicals[dimension, entity] = physicals if parent_dimension == dimension else []
                if dimension:
                    self.tags(what)

    def block_count(self, what: str) -> int:
        count = self.size(what)
        self.scanner.integers(3 if self.version > 4 else 1, what, self.size_type)  # totals, which the blocks repeat
        return count

    def block_header(self, what: str) -> tuple[int, int, int, int]:
        """The dimension, entity, kind and length of a block."""
        first, second, kind = self.scanner.integers(3, what).tolist()
        dimension, entity = (first, second) if self.version > 4 else (second, first)
        if not 0 <= dimension <= 3:
            raise self.scanner.fault(f"a block of {what} has dimension {dimension}; a count before it is wrong")
        return dimension, entity, kind, self.size(what)

    def nodes(self) -> None:
        scanner = self.scanner
        for _ in range(self.block_count("$Nodes")):
            dimension, _, parametric, count = self.block_header("$Nodes")
            coordinates = ("f8", 3 + dimension if parametric else 3)
            if self.version > 4:
                numbers = scanner.integers(count, "$Nodes", self.size_type)
                self.add_nodes(numbers, *scanner.table(count, "$Nodes", coordinates))
            else:
                self.add_nodes(*scanner.table(count, "$Nodes", ("i4", 1), coordinates))

    def elements(self) -> None:
        for _ in range(self.block_count("$Elements")):
            dimension, entity, kind, count = self.block_header("$Elements")
            shape = shape_of(kind)
            dtype = self.size_type if self.version > 4 else "i4"
            numbers, rows = self.scanner.table(count, "$Elements", (dtype, 1), (dtype, shape[0]))
            physicals = self.physicals.get((dimension, entity), [])
            groups: Groups = {(str(dimension), str(abs(number))): np.arange(count) for number in physicals}
            self.blocks.append(Elements.alike(rows, shape[1:], groups, numbers.ravel()))
