"""What a header's titles mean. No column is left unused without a word."""

import difflib
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from gridtrack.alarms import name_some
from gridtrack.errors import InputError
from gridtrack.formats.problems import Note, Problems
from gridtrack.formats.tables.sheet import Sheet
from gridtrack.model.kinds import Kind
from gridtrack.model.units import units_of

# Other titles for a column, the likeliest first. Case, spaces and punctuation do not count.
_USUAL_TITLES = {
    "id": "point_id tag tag_id tag_name point point_name measurement_id meter_id sensor_id "
    "signal signal_name item_id identifier meter sensor channel key name",
    "value": "val reading measured measured_value measurement",
    "quality": "qual quality_code quality_flag data_quality status status_code flag validity "
    "state good is_good valid is_valid",
    "questionable": "is_questionable bad is_bad invalid suspect",
    "unit": "units uom unit_of_measure unit_of_measurement eng_unit eng_units engineering_unit "
    "engineering_units eu egu",
    "scale": "multiplier mult factor scale_factor scaling scaling_factor gain slope "
    "conversion_factor",
    "sigma": "std std_dev stdev standard_deviation σ",
    "quantity": "measurement_type type",
    "switch": "breaker",
    "name": "label",
    "from_bus": "from",
    "to_bus": "to",
}
# Where two titles could each be one of these, taking either might change every value.
_DECISIVE = ("value", "unit", "scale")
# They say how to convert readings, in ways that differ from place to place.
_CONVERSIONS = (
    "sign polarity invert inverted negate reversed divisor divider ratio ct_ratio pt_ratio "
    "vt_ratio exponent"
)
_FREE_TEXT = ("name", "source", "questionable")  # a near miss of these changes no value
_UNIT_SUFFIX = re.compile(r"(.*?\S)\s*(?:\(([^()]*)\)|\[([^][]*)\])")
_MOST_NAMED = 12
_UNITS = {unit.casefold() for kind in Kind for unit in units_of(kind)} | {"p.u.", "°"}


def key_of(title: str) -> str:
    return re.sub(r"[\W_]+", "", title.casefold())


def keys_of(titles: str) -> list[str]:
    return [key_of(title) for title in titles.split()]


def split_unit(title: str) -> tuple[str, str]:
    """`value (kW)` as its two parts."""
    found = _UNIT_SUFFIX.fullmatch(title)
    return (found[1], (found[2] or found[3] or "").strip()) if found else (title, "")


def is_unit(text: str) -> bool:
    return text.casefold() in _UNITS


def titles_for(column: str) -> list[str]:
    return keys_of(f"{column} {_USUAL_TITLES.get(column, '')}")


@dataclass(frozen=True)
class Columns:
    subject: str  # what a workbook's sheet for this table would be called
    required: Sequence[str]
    optional: Sequence[str] = ()
    numeric: Sequence[str] = ()  # these show which decimal mark the file uses

    @cached_property
    def known(self) -> list[str]:
        return [*self.required, *self.optional]

    def candidates(self, header: Sequence[str]) -> dict[str, list[int]]:
        """For each column, the places whose titles could mean it, the likeliest first."""
        places: dict[str, list[int]] = {}
        for at, title in enumerate(header):
            places.setdefault(key_of(split_unit(title)[0]), []).append(at)
        found: dict[str, list[int]] = {}
        taken: set[int] = set()
        for name in self.known:
            fitting = [at for key in titles_for(name) for at in places.get(key, ())]
            if fitting := [at for at in dict.fromkeys(fitting) if at not in taken]:
                found[name] = fitting
                taken.add(fitting[0])
        return found

    def rate(self, header: list[str]) -> float:
        found = self.candidates(header)
        return 1 if found.keys() >= set(self.required) else len(found) / (len(self.known) + 1)


@dataclass
class Header:
    """Where each column is."""

    sheet: Sheet
    places: dict[str, int] = field(default_factory=dict)
    used: set[int] = field(default_factory=set)

    @property
    def where(self) -> str:
        return f"{self.sheet.place}, line {self.sheet.header_line}"

    @property
    def unused(self) -> list[int]:
        return [at for at in range(len(self.sheet.header)) if at not in self.used]

    def title(self, at: int) -> str:
        title = self.sheet.header[at]
        return f"{title!r:.60}" if title else f"number {at + 1}"

    def match(self, columns: Columns) -> None:
        sheet, problems = self.sheet, Problems(self.sheet.place)
        if not sheet.header:
            is_empty = not any(line.strip() for line in sheet.text.lines())
            cause = "the file is empty" if is_empty else "no header row was found"
            needed = ", ".join(columns.required)
            raise InputError(f"{sheet.place}: {cause}; it needs the columns {needed}")
        place = f"line {sheet.header_line}"
        for name, (best, *rivals) in columns.candidates(sheet.header).items():
            self.places[name] = best
            self.used.add(best)
            for rival in rivals[:1]:
                if key_of(sheet.header[rival]) == key_of(sheet.header[best]):
                    problems.add(place, f"the column {name!r} appears twice")
                elif name in _DECISIVE:
                    both = f"{self.title(best)} and {self.title(rival)}"
                    problems.add(place, f"{both} could each be the {name}; remove or rename one")
        others = [sheet.header[at] for at in self.unused]
        for name in columns.known:
            if name in self.places or name in _FREE_TEXT:
                continue
            # Ignoring a mistyped `scale` or `unit` would change every value.
            if typed := next((title for title in others if resembles(title, name)), None):
                problems.add(place, f"unknown column {typed!r:.60}; did you mean {name!r}?")
            elif name in columns.required:
                problems.add(place, f"the header has no column {name!r}")
        problems.raise_any()

    def refuse(self, places: Iterable[int], cause: str) -> None:
        if causes := [f"{self.where}: the column {self.title(at)} {cause}" for at in places]:
            raise InputError(*causes)

    def account_for_unused(self, samples: Mapping[int, list[str]], note: Note) -> None:
        """Refuse those that would change the values, and name the rest."""
        unused = [at for at in self.unused if samples[at] or self.sheet.header[at]]
        self.refuse(
            (at for at in unused if key_of(self.sheet.header[at]) in keys_of(_CONVERSIONS)),
            "would change the values; work it into the points' scale, and remove it",
        )
        if "unit" not in self.places:
            self.refuse(
                (at for at in unused if _holds_units(samples[at])),
                "holds units; call it 'unit', or remove it",
            )
        if unused:
            names = name_some([self.title(at) for at in unused], _MOST_NAMED)
            note(f"{self.sheet.place}: columns not used: {names}")


def _holds_units(cells: list[str]) -> bool:
    """A lone letter, such as A, may as well be a phase."""
    return all(map(is_unit, cells)) and any(len(cell) > 1 for cell in cells)


def resembles(title: str, column: str) -> bool:
    typed, column = key_of(title), key_of(column)
    return typed.startswith(column) or bool(difflib.get_close_matches(typed, [column], 1, 0.75))
