"""The costly parts of a model, kept for the next."""

from collections.abc import Callable, Hashable
from typing import Any, Protocol, TypeVar

from pvem.parallel.collective import together
from pvem.space.cells import Batch, Cells

Part = TypeVar("Part")


class Assembler(Protocol):
    def add(self, batch: Batch) -> None: ...


class Parts:
    """Each part is stored under all that it was made from. Equal formulas are one object, and so compare equal."""

    def __init__(self, earlier: "Parts | None") -> None:
        self._parts: dict[Hashable, Any] = {}
        self._earlier = earlier._parts if earlier else {}

    def is_new(self, key: Hashable) -> bool:
        return key not in self._earlier and key not in self._parts

    def get(self, key: Hashable, build: Callable[[], Part]) -> Part:
        if key not in self._parts:
            self._parts[key] = self._earlier[key] if key in self._earlier else build()
        return self._parts[key]

    def forget_earlier(self) -> None:
        self._earlier = {}


def assemble(cells: Cells, assemblers: list[Assembler]) -> None:
    """In one pass, since building the elements costs more than anything that is done with them. Collective."""
    with together(cells.space.comm):
        for batch in cells.batches() if assemblers else ():
            for assembler in assemblers:
                assembler.add(batch)
