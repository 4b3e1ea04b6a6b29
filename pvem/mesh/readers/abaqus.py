"""Abaqus and CalculiX input decks, flat or as parts placed by instances.

Element sets, node sets, surfaces and the materials of sections become tags. meshio reads neither surfaces nor
assemblies, and knows few of the plane element types.
"""

import re
from pathlib import Path

import numpy as np

from pvem.base.arrays import Array
from pvem.base.errors import InputError
from pvem.mesh.draft import Draft
from pvem.mesh.readers.abaqus_bodies import Body, Members, SetKey, assemble
from pvem.mesh.readers.abaqus_cards import Card, read_cards
from pvem.mesh.readers.abaqus_surfaces import LABELS
from pvem.mesh.readers.coordinates import from_cylindrical
from pvem.mesh.readers.elements import SOLID, Elements, standard_shape
from pvem.mesh.readers.text import quote

_PLANE = re.compile(
    r"(?:D?C?C?(?:PS|PEG?|GAX|AX|2D)|AC2D|ACAX|COH2D|COHAX|EMC2D|M3D|SFM3D|R3D|D?S|STRI)([34689])",
)
_SHELL = re.compile(r"M3D|SFM3D|R3D|D?S")  # of those, the ones whose faces are the cells themselves
_LINE = re.compile(r"(?:T[23]D|DC1D|R2D|RAX|RB2D)(\d)|(?:B[23]|PIPE[23]|D?SAX|MAX)(\d)")
_POINT_LIKE = ("MASS", "ROTARYI", "SPRING", "DASHPOT", "CONN", "HEATCAP", "GAP")
_SECTIONS = ("solidsection", "shellsection", "membranesection", "shellgeneralsection")
# Keywords that make or move nodes or elements.
_UNSUPPORTED = ("ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy", "import", "imperfection")


def read(path: Path) -> Draft:
    deck = _Deck()
    for card in read_cards(path):
        deck.take(card)
    if deck.body is not deck.top:
        raise InputError("the file ends within a *Part or *Instance; it is truncated")
    return assemble([deck.top, *(deck.instances or deck.parts).values()], deck.spelling, deck.notes)


class _Deck:
    def __init__(self) -> None:
        self.top = Body("")
        self.body = self.top  # the one that is being defined
        self.parts: dict[str, Body] = {}
        self.instances: dict[str, Body] = {}
        self.placement: Card | None = None
        self.spelling: dict[str, str] = {}  # names ignore case; a tag is spelt as it first was
        self.notes: list[str] = []

    def take(self, card: Card) -> None:
        name = card.options.get("name", "")
        if card.keyword == "part":
            self.body = self.parts[name.lower()] = Body(name)
        elif card.keyword == "instance":
            part = self.parts.get(card.options.get("part", "").lower())
            if part is None:
                raise card.fault("the instance names no part that is defined above it")
            self.body = self.instances[name.lower()] = part.instance(name)
            self.placement = card
        elif card.keyword in ("endpart", "endinstance"):
            if self.placement:
                self.body.points = [_place(np.concatenate(self.body.points), self.placement)]
            self.body = self.top
            self.placement = None
        elif card.keyword in _UNSUPPORTED or (card.keyword == "system" and card.rows()):
            raise card.fault(f"*{card.keyword.upper()} is not supported; write out all nodes and elements")
        elif card.keyword == "node":
            self.nodes(card)
        elif card.keyword == "element":
            self.elements(card)
        elif card.keyword in ("nset", "elset"):
            self.set(card)
        elif card.keyword == "surface":
            self.surface(card)
        elif card.keyword in _SECTIONS and {"elset", "material"} <= card.options.keys():
            for body, members in self.lookup(card, "elset", card.options["elset"], self.body):
                self.add(body, "material", card.options["material"], members)

    def add(self, body: Body, kind: str, name: str | None, members: list[Members]) -> None:
        if name:
            self.spelling.setdefault(name.lower(), name)
            key = SetKey(kind, name.lower(), is_global=self.body is self.top or kind == "material")
            body.sets.setdefault(key, []).extend(members)

    def lookup(self, card: Card, kind: str, word: str, body: Body) -> list[tuple[Body, list[Members]]]:
        """The members that a number or the name of a set stands for, either of which may follow an instance's name."""
        name = word.lower()
        instance, _, rest = name.partition(".")
        if rest and instance in self.instances:
            body = self.instances[instance]
            name = rest
        if re.fullmatch(r"[0-9]{1,18}", name):
            return [(body, [np.array([int(name)])])]
        owners = [body, *self.instances.values()] if body is self.top else [body]
        for is_global in (body is self.top, body is not self.top):  # a name is first sought in its own scope
            key = SetKey(kind, name, is_global)
            if found := [(owner, list(owner.sets[key])) for owner in owners if key in owner.sets]:
                return found
        raise card.fault(f"{quote(word)} is neither a number nor a set that is defined above")

    def nodes(self, card: Card) -> None:
        """Each line has a number and two or three coordinates: x, y, z, or with SYSTEM=C r, θ in degrees, z."""
        lines = card.scanner().lines(None, "*Node", at_least=3)
        numbers = lines.integers(0)
        z = np.where(lines.widths > 3, lines.values[np.minimum(lines.offsets[:-1] + 3, len(lines.values) - 1)], 0)
        points = np.column_stack([lines.columns(1, 2), z])
        system = card.options.get("system", "R").upper()
        if system not in ("R", "C"):
            raise card.fault(f"*NODE with SYSTEM={quote(system)} is not supported; use SYSTEM=R or SYSTEM=C")
        self.body.node_numbers.append(numbers)
        self.body.points.append(from_cylindrical(points) if system == "C" else points)
        self.add(self.body, "nset", card.options.get("nset"), [numbers])

    def elements(self, card: Card) -> None:
        """Each element starts a line with its number, and its nodes may run on to further lines."""
        kind = card.options.get("type", "").upper()
        lines = card.scanner().lines(None, "*Element").as_integers()
        if kind.startswith(_POINT_LIKE):
            self.add(self.body, "elset", card.options.get("elset"), [])
            return
        if line := _LINE.match(kind):
            size = int(line[1] or (3 if line[2] == "2" else 2))  # beams are named by their order
            shape = (1, size, 1)  # a middle node is listed in the middle
        elif plane := _PLANE.match(kind):
            size = int(plane[1])
            shape = standard_shape(2, size)
        elif "3D" in kind:
            raise InputError(SOLID.format(f"it has elements of type {quote(kind)}"))
        else:
            raise card.fault(f"the element type {quote(kind)} is not supported; use plane triangles or quadrilaterals")
        if kind.startswith(("B3", "PIPE3")) and (lines.widths == size + 2).all():  # one more node orients a beam
            rows = lines.columns(0, size + 1)
        else:
            problem = f"a {kind} element must have a number and {size} nodes"
            lines.require(lines.offsets[:-1] % (size + 1) + lines.widths <= size + 1, problem)
            if len(lines.values) % (size + 1):
                raise card.fault(f"{problem}; the list is truncated or damaged")
            rows = lines.values.reshape(-1, size + 1)
        self.body.blocks.append(Elements.alike(rows[:, 1:], shape, {}, rows[:, 0]))
        if not line and _SHELL.match(kind):
            self.body.shell_numbers.append(rows[:, 0])
        self.add(self.body, "elset", card.options.get("elset"), [rows[:, 0]])

    def set(self, card: Card) -> None:
        kind = card.keyword
        name = card.options.get(kind)
        body = self.body
        if self.instances and (instance := card.options.get("instance")):
            if instance.lower() not in self.instances:
                raise card.fault(f"the instance {quote(instance)} is not defined above")
            body = self.instances[instance.lower()]
        self.add(body, kind, name, [])
        if kind == "nset" and "elset" in card.options:
            for owner, members in self.lookup(card, "elset", card.options["elset"], body):
                self.add(owner, kind, name, [owner.nodes_of(members)])
        if "generate" in card.options:
            lines = card.scanner().lines(None, "the ranges", at_least=2).as_integers()
            for row in np.split(lines.values, lines.offsets[1:])[:-1]:
                first, last, step = (*row.tolist(), 1)[:3]
                self.add(body, kind, name, [range(first, last + 1, max(step, 1))])
        elif re.search(rb"[^\d\s,]", card.data):
            for word in (word for row in card.rows() for word in row):
                for owner, members in self.lookup(card, kind, word, body):
                    self.add(owner, kind, name, members)
        else:
            self.add(body, kind, name, [card.scanner().lines(None, "the set").as_integers().values])

    def surface(self, card: Card) -> None:
        """Each line has a node set, or an element set and perhaps a label. `abaqus_surfaces` says what that means."""
        if parameters := card.options.keys() & {"combine", "crop"}:
            raise card.fault(f"*SURFACE with {parameters.pop().upper()} is not supported; list the faces")
        kind = card.options.get("type", "element").lower()
        name = card.options.get("name", "")
        rows = card.rows()
        if kind not in ("element", "node") or not rows:
            self.notes.append(f"ignored the surface {quote(name)}, which lists neither elements nor nodes")
            return
        for row in rows:
            if kind == "node":
                for body, members in self.lookup(card, "nset", row[0], self.body):
                    self.add(body, "nset", name, members)
                continue
            label = row[-1].upper() if len(row) > 1 else ""
            if label in ("END1", "END2"):
                self.notes.append(f"ignored the ends of lines in the surface {quote(name)}")
            elif label in LABELS:
                for body, members in self.lookup(card, "elset", row[0], self.body):
                    self.add(body, label, name, members)
            else:
                raise card.fault(f"*SURFACE with {quote(label)} is not supported; list the faces as S1 to S4")


def _place(points: Array, instance: Card) -> Array:
    """Translate, and then rotate about an axis through two points by an angle in degrees."""
    lines = instance.scanner().lines(None, "the position of the instance")
    rows = np.split(lines.values, lines.offsets[1:])[:-1]
    if not (np.abs(lines.values) < 1e60).all():
        raise instance.fault("the position of the instance is not finite")
    if rows and len(rows[0]) <= 3:
        shift = rows.pop(0)
        points = points + np.pad(shift, (0, 3 - len(shift)))
    if not rows:
        return points
    from scipy.spatial.transform import Rotation

    if len(rows[0]) != 7 or not (length := np.linalg.norm(rows[0][3:6] - rows[0][:3])):
        raise instance.fault("a rotation needs two distinct points and an angle")
    origin = rows[0][:3]
    axis = (rows[0][3:6] - origin) / length
    return origin + (points - origin) @ Rotation.from_rotvec(rows[0][6] * axis, degrees=True).as_matrix().T
