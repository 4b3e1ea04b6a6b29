"""The list of KEY=VALUE that opens a Tecplot zone, in today's syntax or in that before version 10."""

import math
import re

from pvem.base.errors import InputError
from pvem.mesh.readers.scanner import Scanner
from pvem.mesh.readers.text import decode, quote

# A backslash escapes a quote or a backslash, unless the string would then have no end, as in "C:\".
STRING = rb""""(?:\\["\\]|[^"\n])*+"|"[^"\n]*"|'[^'\n]*'"""
END_OF_RECORD = rb"(?im)^[ \t]*(ZONE|TEXT|GEOMETRY|CUSTOMLABELS|DATASETAUXDATA|VARAUXDATA|TITLE|FILETYPE|VARIABLES)\b"

_VALUE = STRING + rb"|\([^()]*\)|\[[^][]*\]|[^\s,]+"
_SETTING = re.compile(rb"[\s,]*(AUXDATA\s+)?([a-z][\w.]*)\s*=\s*(%b)" % _VALUE, re.IGNORECASE)
_SYNONYMS = {"N": "NODES", "E": "ELEMENTS", "ET": "ZONETYPE", "F": "DATAPACKING"}
_KEYS = {
    *("T", "ZONETYPE", "DATAPACKING", "I", "J", "K", "NODES", "ELEMENTS", "FACES", "STRANDID", "SOLUTIONTIME"),
    *("VARLOCATION", "VARSHARELIST", "PASSIVEVARLIST", "CONNECTIVITYSHAREZONE", "D"),
    # These change neither the cells nor their tags.
    *("C", "DT", "PARENTZONE", "FACENEIGHBORMODE", "FACENEIGHBORCONNECTIONS", "FEFACENEIGHBORSCOMPLETE"),
    *("TOTALNUMFACENODES", "NUMCONNECTEDBOUNDARYFACES", "TOTALNUMBOUNDARYCONNECTIONS"),
}


def unquoted(word: bytes) -> str:
    if re.fullmatch(STRING, word):
        word = re.sub(rb'\\(["\\])', rb"\1", word[1:-1])
    return decode(word).strip()


class ZoneHeader:
    """Variables and zones are numbered from 0 here. The scanner moves from the word ZONE to the first number."""

    def __init__(self, scanner: Scanner, variable_count: int, index: int) -> None:
        self._variable_count = variable_count
        self._index = index
        self._settings: dict[str, str] = {}
        self.title = ""
        scanner.position = scanner.data.index(scanner.peek(), scanner.position) + len("ZONE")
        while setting := _SETTING.match(scanner.data, scanner.position):
            scanner.position = setting.end()
            if not setting[1]:
                self._take(setting[2].decode().upper(), unquoted(setting[3]))
        self._find_shape()
        self._find_variables()
        self.has_neighbour_lists = any(
            self.count(key, 0) for key in ("FACENEIGHBORCONNECTIONS", "NUMCONNECTEDBOUNDARYFACES")
        )
        self.time = None  # of a static zone, which is part of every step
        if "SOLUTIONTIME" in self._settings and self._settings.get("STRANDID") != "0":
            try:
                self.time = float(self._settings["SOLUTIONTIME"].replace("D", "E"))
            except ValueError:
                raise self.fault("its SOLUTIONTIME is not a number") from None

    def fault(self, problem: str) -> InputError:
        return InputError(f"zone {self._index + 1}: {problem}")

    def count(self, key: str, default: int | None = None) -> int:
        text = self._settings.get(key, str(default))
        if not re.fullmatch("[0-9]{1,12}", text):
            raise self.fault(f"it needs a count for {key}")
        return int(text)

    def _take(self, key: str, value: str) -> None:
        key = _SYNONYMS.get(key, key)
        if key not in _KEYS:
            raise self.fault(f"zones with {key[:40]} are not supported; save the file again from Tecplot, or as VTU")
        if key == "T":
            self.title = value
        self._settings[key] = value.upper()

    def _find_shape(self) -> None:
        is_old_fe = self._settings.get("DATAPACKING", "").startswith("FE")
        if is_old_fe and "ZONETYPE" not in self._settings:
            raise self.fault("it does not say what its cells are; add ET=TRIANGLE or ET=QUADRILATERAL")
        self.kind = self._settings.get("ZONETYPE", "ORDERED").removeprefix("FE")
        self.extents = []  # of an ordered zone, those above 1
        if self.kind == "ORDERED":
            if not self._settings.keys() & set("IJK"):
                raise self.fault("it has neither a ZONETYPE nor the counts I and J; add them")
            self.extents = [count for key in "IJK" if (count := self.count(key, 1)) > 1]
            self.nodes = math.prod(self.extents)
            self.cells = math.prod(count - 1 for count in self.extents)
        else:
            self.nodes = self.count("I" if "I" in self._settings and "NODES" not in self._settings else "NODES")
            self.cells = self.count("J" if "J" in self._settings and "ELEMENTS" not in self._settings else "ELEMENTS")
        self.cells_from = None
        if self.count("CONNECTIVITYSHAREZONE", 0) or "FECONNECT" in self._settings.get("D", ""):
            self.cells_from = self._earlier_zone(self._settings.get("CONNECTIVITYSHAREZONE", ""))

    def _find_variables(self) -> None:
        self.cell_centred = {number for number, place in self._sets("VARLOCATION") if place == "CELLCENTERED"}
        self.shared = {number: self._earlier_zone(zone) for number, zone in self._sets("VARSHARELIST")}
        for number in self._numbers(self._settings.get("D", "").replace("FECONNECT", "").strip("()")):
            self.shared[number] = self._earlier_zone("")
        absent = self.shared.keys() | self._numbers(re.sub(r"[][()]", " ", self._settings.get("PASSIVEVARLIST", "")))
        self.listed = [number for number in range(self._variable_count) if number not in absent]

        has_cell_values = bool(self.cell_centred.intersection(self.listed))
        is_evident = has_cell_values or self.kind == "POLYGON" or len(self.listed) == 1
        packing = self._settings.get("DATAPACKING", "BLOCK" if is_evident else "")
        self.is_block = packing.removeprefix("FE") == "BLOCK"
        if has_cell_values and not self.is_block:
            raise self.fault("cell-centred variables need DATAPACKING=BLOCK")
        if self.listed and packing.removeprefix("FE") not in ("POINT", "BLOCK"):
            raise self.fault(
                "add DATAPACKING=POINT or DATAPACKING=BLOCK, since Tecplot's default has changed over time"
            )

    def _sets(self, key: str) -> list[tuple[int, str]]:
        """Each variable in a list such as ([1,3-5]=A, [6]), with the word after its set. Bare words go in order."""
        text = self._settings.get(key, "").strip("()")
        if key == "VARLOCATION" and "[" not in text:
            return list(enumerate(text.replace(",", " ").split()))
        entry = r"\[([^]]*)\]\s*(?:=\s*(\w+))?"
        if re.sub(entry, "", text).replace(",", "").strip():
            raise self.fault(f"expected sets such as ([1,3-5]=...) in {key}, but found {quote(text)}")
        return [(number, word) for numbers, word in re.findall(entry, text) for number in self._numbers(numbers)]

    def _numbers(self, text: str) -> list[int]:
        numbers: list[int] = []
        for word in re.sub(r"\s*-\s*", "-", text).replace(",", " ").split():
            span = re.fullmatch(r"([0-9]{1,9})(?:-([0-9]{1,9}))?", word)
            if not span or not 1 <= int(span[1]) <= int(span[2] or span[1]) <= self._variable_count:
                raise self.fault(f"it refers to variable {quote(word)}, but there are {self._variable_count}")
            numbers += range(int(span[1]) - 1, int(span[2] or span[1]))
        return numbers

    def _earlier_zone(self, number: str) -> int:
        """Without a number, the last zone is meant."""
        number = number or str(self._index)
        if not (re.fullmatch("[0-9]{1,9}", number) and 1 <= int(number) <= self._index):
            raise self.fault(f"it shares data with zone {quote(number)}, which does not come before it")
        return int(number) - 1
