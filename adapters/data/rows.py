"""The steps that every kind of table shares: leave out what is not data, then read each row's time and symbol."""

import re
from datetime import UTC, tzinfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from backtape.adapters.data.cells.numbers import read_numbers
from backtape.adapters.data.cells.stamps import Stamps, read_stamps
from backtape.adapters.data.cells.zones import NO_TIME, checked_zone, find_zone, to_utc
from backtape.adapters.data.reading import Reading, Sieve
from backtape.adapters.data.sessions import sessions_around
from backtape.adapters.data.table import Layout, Mask, Table, as_numpy, as_text, blank_cells, distinct
from backtape.engine.market.columns import Floats, Times
from backtape.events.errors import InputError

_SUMMARY = r"(?i)^(grand |sub)?(totals?|sum(me)?|gesamt|average|mean|highest|lowest|count)\b"


class Rows(Sieve):
    """One table while it is being read."""

    def __init__(self, table: Table, layout: Layout, reading: Reading) -> None:
        super().__init__(reading, reading.origins(table))
        self.table, self.layout = table, layout
        self.zone: tzinfo = UTC  # of the times that name none

    def stamps(self, meaning: str, payload: tuple[str, ...]) -> Stamps:
        """The times as written. A row without one is an error, unless it is no row of data at all."""
        table, column = self.table, self.layout[meaning]
        stamps = read_stamps(table, column, self.layout.get("clock"), self.reading)
        unread = stamps.ms == NO_TIME
        if unread.any():
            self._drop_furniture(unread, [self.layout[key] for key in payload if key in self.layout])
        self._reject_ragged(may_be_short="title" in payload)
        if unread.any():
            blank = blank_cells(table.columns[column])
            undated = " (undated news could be shown too early)" if "title" in payload else ""
            self.reject(unread & blank, lambda _: f"the row has no time{undated}", "Add it")
            clock = [self.layout["clock"]] if "clock" in self.layout else []
            self.reject(
                unread,
                lambda row: f"{' '.join(table.cell(index, row) for index in (column, *clock))} is not a time",
                "Write it like 2025-10-10T21:00:00Z",
            )
        return stamps

    def _drop_furniture(self, unread: Mask, payload: list[int]) -> None:
        """Blank rows, comments, the header again, and notes or totals under the table."""
        table, rows = self.table, np.flatnonzero(unread)
        cells = [as_text(column.take(rows)) for column in table.columns]

        def where(found: Mask) -> Mask:
            mask = np.zeros(len(table), dtype=bool)
            mask[rows[found]] = True
            return mask

        def matches(column: int, pattern: str) -> Mask:
            return as_numpy(pc.match_substring_regex(cells[column], pattern))

        filled = np.sum([~blank_cells(column) for column in cells], axis=0)
        first = next((index for index, name in enumerate(table.header) if name), 0)
        self.drop(where((filled == 0) | matches(first, r"^(#|//|[-=]{3})")))
        if table.header:
            repeats = [pc.equal(pc.utf8_lower(cells[index]), table.header[index].lower()) for index in payload]
            self.drop(where(np.all([as_numpy(same) for same in repeats], axis=0)))
        if unread.all():
            return
        below = rows > len(unread) - 1 - unread[::-1].argmin()
        no_payload = ~np.any([matches(index, r"\S") for index in payload], axis=0)
        is_note = no_payload if "title" in self.layout else no_payload | (filled == 1)
        is_total = matches(first, _SUMMARY) & (first not in payload)
        self.drop(where(below & (is_note | is_total) & ~matches(first, r"^\d{4}")), "of notes or totals")

    def _reject_ragged(self, *, may_be_short: bool) -> None:
        """Cells may have shifted or been cut off. Only unused cells at the end may be missing."""
        ragged, width = self.table.ragged, self.table.whole_width or len(self.table.columns)
        needed = 0 if may_be_short else self.table.whole_width or max(self.layout.values()) + 1
        wrong = np.zeros(len(self.table), dtype=bool)
        wrong[[row for row, cells in ragged.items() if not needed <= cells <= width]] = True
        self.reject(
            wrong,
            lambda row: f"the row has {ragged[row]} cells where {width} are expected",
            "Complete it, quote any cell that holds the separator",
        )

    def numbers(self, meanings: list[str], *, percent: bool = False) -> dict[str, Floats]:
        """The columns that the table has among these. NaN is a blank; other text is a bad row."""
        columns = {meaning: self.layout[meaning] for meaning in meanings if meaning in self.layout}
        read = read_numbers(self.table, list(columns.values()), self.reading.spec.decimal, percent=percent)
        for (meaning, column), values in zip(columns.items(), read, strict=True):
            if not (finite := np.isfinite(values)).all():
                self._reject_text(~finite & ~blank_cells(self.table.columns[column]), meaning, column)
        return dict(zip(columns, read, strict=True))

    def _reject_text(self, rows: Mask, meaning: str, column: int) -> None:
        self.reject(rows, lambda row: f"{meaning} {self.table.cell(column, row)} is not a number")

    def symbols(self) -> tuple[list[str], np.ndarray] | None:
        """The texts in the symbol column, and each row's index into them."""
        if "symbol" not in self.layout:
            return None
        names, which = distinct(as_text(self.table.columns[self.layout["symbol"]]))
        return (names, which) if any(names) else None

    def in_utc(self, stamps: Stamps, option: str = "timezone", *, exchange_hours: bool = False) -> Times:
        """With `exchange_hours`, the calendar's zone is the default, and a bare date stays the date of its session."""
        naive = ~stamps.zoned & self.kept & (stamps.ms != NO_TIME)
        if not naive.any():
            self.zone = self._stored_zone() or UTC
            return stamps.ms
        self.reading.met_wall_clock = True
        walls, only_dates = stamps.ms[naive], bool(stamps.dated[naive].all())
        if only_dates and exchange_hours and sessions_around(self.reading.spec.calendar, walls):
            return stamps.ms
        self.zone = self._named_zone(option) or self._assumed_zone(walls, option, only_dates, exchange_hours)
        if self.zone is UTC:
            return stamps.ms
        at = stamps.ms.copy()
        at[naive] = to_utc(walls, self.zone, skip_forward=only_dates)
        self.reject(
            naive & (at == NO_TIME),
            lambda row: f"that time does not exist in {self.zone}, whose clocks went forward",
            f"Check market.{option}",
        )
        earlier = at.copy()
        earlier[naive] = to_utc(walls, self.zone, earlier=True, skip_forward=only_dates)
        if option == "timezone":
            self._separate_repeated_hour(at, earlier, descending=walls[0] > walls[-1])
        return at

    def _separate_repeated_hour(self, at: Times, earlier: Times, *, descending: bool) -> None:
        """When the clocks go back, a time that appears twice is the earlier instant first."""
        repeated = np.flatnonzero(at != earlier).tolist()
        symbols = self.symbols() if repeated else None
        seen: dict[tuple[int, int], int] = {}
        for row in reversed(repeated) if descending else repeated:
            first = seen.setdefault((int(symbols[1][row]) if symbols else 0, int(earlier[row])), row)
            if first != row:
                at[first] = earlier[first]

    def _stored_zone(self) -> tzinfo | None:
        kind = self.table.columns[self.layout.get("time", 0)].type
        return find_zone(kind.tz or "") if pa.types.is_timestamp(kind) else None

    def _named_zone(self, option: str) -> tzinfo | None:
        """The file's own word comes first, because one option serves all of a spec's files."""
        spec, table = self.reading.spec, self.table
        chosen = getattr(spec, option) or spec.timezone
        stated = checked_zone(table.facts["timezone"], table.name) if "timezone" in table.facts else self._header_zone()
        if stated and chosen and str(stated) != str(checked_zone(chosen, f"market.{option}")):
            self.reading.warn(table.name, f"the file says that its times are in {stated}, which overrides {chosen}.")
        elif not stated and chosen and not getattr(spec, option):
            self.reading.warn(
                table.name, f"times name no zone, so they were read as {chosen}. If not, set market.{option}."
            )
        elif not stated and not chosen and "exchange_timezone" in table.facts:
            stated = checked_zone(table.facts["exchange_timezone"], table.name)
            self.reading.warn(
                table.name, f"times were read in the exchange's zone, {stated}. If not, set market.{option}."
            )
        return stated or (checked_zone(chosen, f"market.{option}") if chosen else None)

    def _header_zone(self) -> tzinfo | None:
        """Time (UTC), Gmt time, datetime_utc, Date (America/New_York)."""
        columns = [self.layout[key] for key in ("time", "clock", "close_time") if key in self.layout]
        for name in [self.table.header[index] for index in columns if self.table.header]:
            for word in re.findall(
                r"\w+(?:/[\w+-]+)+|(?i:utc|gmt)(?: ?[-+][\d:]+)?|(?<![A-Za-z])(?:[ECP]T|[CE]ET|JST)\b", name
            ):
                if zone := find_zone(word):
                    return zone
        return None

    def _assumed_zone(self, walls: Times, option: str, only_dates: bool, exchange_hours: bool) -> tzinfo:
        zone: tzinfo = UTC
        if sessions := sessions_around(self.reading.spec.calendar, walls):
            local = to_utc(walls, sessions.zone, skip_forward=True)
            fit_utc, fit_local = (sessions.traded_ms(at + 1) > sessions.traded_ms(at - 1) for at in (walls, local))
            if exchange_hours:
                zone = UTC if fit_utc.mean() > max(0.95, fit_local.mean()) else sessions.zone
            elif option == "news_timezone" and local[0] > walls[0]:  # the later reading cannot be look-ahead
                zone = sessions.zone
        assumed = f"times name no time zone, so they were read as {zone}. If they are in another, such as a broker's,"
        if only_dates and exchange_hours:
            assumed = "dates were read as days in UTC. For an exchange's sessions set market.calendar; for a time zone,"
        self.reading.warn(self.table.name, f"{assumed} set market.{option}.")
        return zone

    def require_some(self) -> None:
        if not self.kept.any():
            raise InputError(f"{self.table.name} has no usable rows. Check that it was saved in full.")
