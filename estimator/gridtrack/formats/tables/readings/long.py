"""Readings with a row for each."""

import math
from functools import lru_cache
from itertools import islice

import numpy as np

from gridtrack.formats.tables.columns import Columns
from gridtrack.formats.tables.readings.layout import MOST_KINDS_COUNTED, Layout, count, read_quality
from gridtrack.formats.tables.readings.stated_units import StatedUnits
from gridtrack.formats.tables.sheet import Sheet, clean
from gridtrack.formats.tables.table import Row, filled, look_up, names_a_unit, units_in
from gridtrack.formats.tables.words import YES_OR_NO, is_no_reading
from gridtrack.network.directory import Directory
from gridtrack.timeline.readings import Readings

COLUMNS = Columns(
    "readings",
    required=("id", "value"),
    optional=("sigma", "quality", "questionable", "unit", "scale"),
    numeric=("value", "sigma", "scale"),
)


class LongLayout(Layout):
    def __init__(self, sheet: Sheet, directory: Directory, stated: StatedUnits) -> None:
        super().__init__(sheet, directory, stated)
        self._held: list[tuple[int, float, float, float, bool]] = []
        self.header.match(COLUMNS)
        places = self._places = self.header.places
        self.numeric = [places[name] for name in COLUMNS.numeric if name in places]
        self._qualities = [places["quality"]] if "quality" in places else []
        self._look_up = lru_cache(len(directory.ids) + MOST_KINDS_COUNTED)(self._point)
        for line, cells in islice(sheet.records(), 1):
            if units := units_in(cells, places["id"]):
                self._take_units(line, units)
        self._unit, self._sigma_unit = (
            unit if name in places and names_a_unit(unit := self.units[places[name]]) else ""
            for name in ("value", "sigma")
        )

    def add_quality(self, place: int) -> None:
        self._qualities.append(place)
        self.header.used.add(place)

    def _point(self, cell: str) -> int | None:
        return look_up(Row(0, {"id": cell} if cell else {}).text("id"), self.directory)

    def series(self, cells: list[str]) -> int | None:
        return self._look_up(clean(cells[self._places["id"]]))

    def pass_over(self, line: int, cells: list[str]) -> None:
        count(self.unknown, clean(cells[self._places["id"]]))

    def read(self, cells: list[str], time: float) -> None:
        row = Row(0, filled(cells, self._places), self.decimal_mark)
        point = self._look_up(row.cells["id"])
        assert point is not None
        good = all([read_quality(clean(cells[at])) for at in self._qualities])  # noqa: C419 (check each)
        if "questionable" in row.cells:
            good &= not row.choice("questionable", YES_OR_NO)
        if (value := self._value(row.cells.get("value", ""), good)) is None:
            return
        unit = row.text("unit", self._unit)
        factor = self.stated.factor(point, unit) if unit and names_a_unit(unit) else 1.0
        if "scale" in row.cells:
            self.stated.check_scale(point, row.number("scale"))
        sigma = math.nan
        if not is_no_reading(row.cells.get("sigma", "")):
            fixed, share = row.sigma()
            if self._sigma_unit == "%":
                fixed, share = 0.0, share or fixed / 100
            elif self._sigma_unit:
                fixed *= self.stated.factor(point, self._sigma_unit) / factor
            # A share of nothing would be no deviation at all; the point's own then stands.
            sigma = (fixed + share * abs(value)) * factor or math.nan
        self._held.append((point, value * factor, time, sigma, good))
        self.held_cells += 1

    def drain(self) -> Readings:
        columns = np.array(self._held, np.float64).reshape(-1, 5).T
        self._held, self.held_cells = [], 0
        return Readings.of(*columns)
