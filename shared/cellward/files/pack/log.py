"""Reading pack logs of any layout, so that each vehicle's rows come in order of time and in our units.

The steps are: one wide table for each file (`header`), numbers in a temporary file (`parsing`), rows in order
(`ordering`), complete rows (`filling`), a column for each quantity (`choice`), and finally `PackRow`s.
"""

import heapq
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from datetime import UTC, tzinfo
from pathlib import Path, PurePosixPath

import numpy as np

from cellward.errors import CellwardError
from cellward.files.bundles import TABLE_ENDINGS, Member, known_by_name, unpacked
from cellward.files.columns import Positive
from cellward.files.order import STUCK_TIME, is_stuck
from cellward.files.pack import choice, filling, ordering
from cellward.files.pack.candidates import Candidates, candidates, cell_number, flow_quantity, suffice
from cellward.files.pack.clock import EPOCH_S, Steps
from cellward.files.pack.header import open_export
from cellward.files.pack.mapping import MEASURED, QUANTITIES, LogColumn, LogMapping, Quantity
from cellward.files.pack.parsing import MOST_VEHICLES, VEHICLE, Parser
from cellward.files.pack.row import Array, PackRow
from cellward.files.places import named_columns
from cellward.files.table import NoHeaderError, Table, column_key, unused_columns_note

TIDY = "time_s", "current_a", "voltage_v"  # with these titles, discharge is positive and an empty current is a gap
WANTED = "a time, a current or a power, and a voltage"
MAPPING_HINT = 'Name them like --column time="Zeit" --column current="Strom:mA" --column voltage="Spannung".'
_DATE_IN_A_NAME = re.compile(
    r"(?<!\d)(20\d\d[-_.]?[01]\d([-_.]?[0-3]\d)?|[0-3]\d[-_.][0-3]\d[-_.]20\d\d)"
    r"([T_ -]\d{4,6}Z?(?![-_.]\d\d[-_.]\d\d))?(?!\d)"
)
_GENERIC_NAME = re.compile(r"(exports?|data|daten|logs?|download|report|battery|telemetry)( ?\(\d+\))?", re.IGNORECASE)


@dataclass(frozen=True)
class Hints:
    """What the user has stated about a pack log, in a profile or on the command line."""

    mapping: LogMapping = field(default_factory=dict)
    """The profile's `[log]` table."""
    columns: Sequence[str] | None = None
    """The `--column` options."""
    positive: Positive | None = None
    capacity_ah: float | None = None
    zone: tzinfo = UTC
    """The time zone of times that state none."""

    def named(self) -> dict[Quantity, str]:
        """The key of the column that was named for each quantity. The command line overrules the profile."""
        by_option = named_columns(self.columns, QUANTITIES)
        named = {quantity: column_key(entry.column) for quantity, entry in self.mapping.items() if entry.column}
        return named | {quantity: by_option[quantity].key for quantity in QUANTITIES if quantity in by_option}

    def candidates(self, keys: list[str]) -> Candidates:
        """The candidate columns in a header. If the profile names the current or the power, none is guessed."""
        is_complete = any(self.mapping.get(name, LogColumn()).column for name in ("current_a", "power_w"))
        return candidates(keys, self.named(), guess=not is_complete)

    def is_header(self, keys: list[str]) -> bool:
        return suffice(self.candidates(keys))

    def open(self, path: Path) -> tuple[Table, list[str]]:
        named = ", ".join(self.named().values())
        return open_export(path, self.is_header, f"{WANTED} ({named})" if named else WANTED, MAPPING_HINT)


def _without_dates(part: str) -> str:
    part = re.sub(f"({'|'.join(map(re.escape, TABLE_ENDINGS))}|\\.zip)$", "", part, flags=re.I)
    part = re.sub(r"\0[ _-]*(to|until|bis)[ _-]*\0", "\0", _DATE_IN_A_NAME.sub("\0", part), flags=re.I)
    return re.sub(r"\0( ?\(\d+\)| - copy)?", "", part, flags=re.I).strip(" _-./")


def vehicle_in(name: str) -> str:
    """The vehicle's name that a path suggests: the file's name without its dates.

    If that leaves only a word like "export", the folder's name is used.
    """
    parts = [bare for part in reversed(PurePosixPath(name).parts) if (bare := _without_dates(part))]
    return next((part for part in parts if not _GENERIC_NAME.fullmatch(part)), parts[0] if parts else "vehicle")


class FileGroup:
    """The parsed files that share one header, with their rows sorted and completed, and their columns chosen."""

    def __init__(self, parser: Parser, hints: Hints, names: Sequence[str], notes: list[str]) -> None:
        found, sample = hints.candidates(parser.keys), parser.spool.sample()
        columns = {column.position: column for column in parser.columns}
        self.clock = clock = choice.choose_clock(parser.clocks, sample)
        if clock.fault:
            raise clock.fault
        if (
            is_stuck(sample[np.isfinite(sample[:, clock.at]), clock.at].tolist())
            and len(set(sample[:-1, VEHICLE])) == 1
        ):
            raise _InFileError(STUCK_TIME.format(clock.key))
        spool = ordering.in_order(parser.spool, clock.at, sample, notes)
        flow = flow_quantity(found)
        flows, voltages = ([columns[at].at for at in found[name]] for name in (flow, "voltage_v"))
        is_tidy = set(TIDY) <= set(parser.keys)
        if len(names) > 1 and (files := ordering.files_in_conflict(spool, clock.at)):
            raise ConflictingFilesError(
                f"{names[files[0]]} and {names[files[1]]} have other values for the same time. "
                "Give one vehicle's files."
            )
        self.spool = filling.filled(spool, clock.at, len(columns), flows, voltages, is_tidy, notes)
        sample, stated = self.spool.sample(), dict(hints.mapping)
        if hints.positive:
            stated[flow] = stated.get(flow, LogColumn()).model_copy(update={"positive": hints.positive})
        self.choice = choice.ColumnChoice(sample, sample[:, clock.at], stated, notes)
        try:
            self.choice.choose_all(found, columns, sign_is_known=is_tidy or flow in stated)
        except CellwardError as error:
            raise _InFileError(str(error)) from None
        used = [column for column, _ in (*self.choice.chosen.values(), *self.choice.cells)]
        if fault := next((column.fault for column in used if column.fault), None):
            raise fault
        self._time_scale = 0.001 if self.choice.counts_milliseconds(clock, hints.capacity_ah) else 1.0
        self.choice.time_s = self.choice.time_s * self._time_scale
        self._note(parser, {clock.position, *parser.auxiliary_positions, *(column.position for column in used)}, notes)

    def _note(self, parser: Parser, used: set[int | None], notes: list[str]) -> None:
        if self._time_scale != 1:
            notes.append("By the charge or the distance, its time is in milliseconds.")
        if parser.text_rows:
            notes.append(f"Lines of titles, units or totals among the rows, which are left out: {parser.text_rows:,}.")
        notes += unused_columns_note(parser.keys, used)

    @property
    def has_date(self) -> bool:
        return self.clock.has_date or (
            not self.clock.is_text and EPOCH_S[0] < choice.usual(self.choice.time_s) < EPOCH_S[1]
        )

    def mapping(self) -> LogMapping:
        """The chosen columns as a profile's `[log]` table, without the "not available" codes, which are built in."""
        clock = self.clock.written.model_copy(update={"column": self.clock.key})
        found: LogMapping = {"time_s": clock.model_copy(update={"scale": clock.scale * self._time_scale})}
        chosen = self.choice.chosen
        return found | {
            name: chosen[name].conversion.model_copy(update={"invalid": []}) for name in QUANTITIES if name in chosen
        }

    def blocks(self, vehicle: int) -> Iterator[tuple[Array, Array]]:
        """A vehicle's rows in blocks: one array of the time and the `MEASURED` quantities, and one of the cells."""
        chosen, cells = self.choice.chosen, self.choice.cells
        for block in self.spool.blocks():
            if not len(block := block[block[:, VEHICLE] == vehicle]):
                continue
            own = {name: column.values(block) for name, column in chosen.items()}
            cells_v = np.array([cell.values(block) for cell in cells]).reshape(-1, len(block)).T
            if "power_w" in own:
                own["current_a"] = choice.current_from_power(own["power_w"], own["voltage_v"])
            if cells:
                own.setdefault("cell_min_v", np.fmin.reduce(cells_v, axis=1))
                own.setdefault("cell_max_v", np.fmax.reduce(cells_v, axis=1))
            lacking = np.full(len(block), np.nan)
            yield (
                np.array([block[:, self.clock.at] * self._time_scale, *(own.get(n, lacking) for n in MEASURED)]).T,
                cells_v,
            )


class ConflictingFilesError(CellwardError):
    """Two files have different values for the same time, so they cannot be of one vehicle."""


class _InFileError(CellwardError):
    """An error whose message still needs the file's name in front."""


class PackLog:
    """The pack log in a file, a folder or an archive, of one or more vehicles."""

    def __init__(
        self, path: Path, hints: Hints | None = None, by_name: bool = False, members: Sequence[Member] = ()
    ) -> None:
        """Parse the log. If `members` are given, they are read, and `path` only names them in messages.

        With `by_name`, a file without a vehicle column belongs to the vehicle that the file's name suggests.
        """
        self.path, self.notes, self._hints = path, list[str](), hints or Hints()
        self._vehicles: dict[str, tuple[int, str]] = {}
        parsers: dict[tuple[str, ...], Parser] = {}
        with nullcontext(members) if members else unpacked(path) as members:
            tried = ((one, self._parse(one, file, by_name, parsers)) for file, one in enumerate(members))
            self.left_out = {member: refusal for member, refusal in tried if refusal}
        refusals = list(self.left_out.values())
        if not parsers:
            raise refusals[0]
        self.notes += [
            f"{member.partition(': ')[0]} is left out: it has no header with {WANTED}." for member in map(str, refusals)
        ]
        if not (parsers := {header: parser for header, parser in parsers.items() if parser.spool.rows}):
            raise CellwardError(f"{path}: there are no rows under the header.")
        try:
            with np.errstate(all="ignore"):
                names = [member.name for member in members]
                self.groups = [FileGroup(parser, self._hints, names, self.notes) for parser in parsers.values()]
        except _InFileError as error:
            raise CellwardError(f"{path}: {error}") from None
        self.notes[:] = dict.fromkeys(self.notes)
        self.cell_numbers = sorted({cell_number(one.key) or 0 for own in self.groups for one, _ in own.choice.cells})

    def _parse(
        self, member: Member, file: int, by_name: bool, parsers: dict[tuple[str, ...], Parser]
    ) -> NoHeaderError | None:
        """Add one file's rows to the parser for its header. Returns the error if the file holds no pack log."""
        hints, otherwise = self._hints, vehicle_in(member.name) if by_name else ""

        def number(name: str) -> int:
            name = name or otherwise
            if len(self._vehicles) > MOST_VEHICLES:
                raise CellwardError(f"{member.name}: more than {MOST_VEHICLES:,} vehicles. Is that their column?")
            return self._vehicles.setdefault(name.casefold(), (len(self._vehicles), name))[0]

        try:
            with known_by_name(member):
                table, units = hints.open(member.path)
                found = hints.candidates(table.columns)
                if lacking := next((name for name in (*hints.mapping, *hints.named()) if name not in found), None):
                    raise CellwardError(
                        f'{member.name}: there is no column "{hints.named().get(lacking, lacking)}", '
                        f"which is named for {lacking}. It has: {', '.join(table.columns)[:600]}."
                    )
                if (header := (*table.columns, *units)) not in parsers and table.start:
                    named = named_columns(hints.columns, QUANTITIES)
                    parsers[header] = Parser(table, units, found, named, hints.mapping.get("time_s"), hints.zone)
                if not table.start and not parsers:
                    raise NoHeaderError(f"{member.name}: there are no rows under the header.")
                if table.start:
                    parsers[header].read(table, member, file, number, hints.is_header)
                self.notes += table.notes
        except NoHeaderError as error:
            return error
        return None

    @property
    def vehicles(self) -> list[str]:
        return sorted(name for _, name in self._vehicles.values())

    @property
    def has_date(self) -> bool:
        return all(group.has_date for group in self.groups)

    def the_vehicle(self, name: str | None) -> str:
        """The vehicle with this name, or the log's only vehicle if no name is given."""
        listed = ", ".join(self.vehicles)[:300]
        if name is None and len(self._vehicles) > 1:
            raise CellwardError(
                f"{self.path}: it has {len(self._vehicles):,} vehicles: {listed}. Choose one with --id."
            )
        if name is not None and name.casefold() not in self._vehicles:
            raise CellwardError(
                f'{self.path}: it has no vehicle "{name[:80]}"' + (f", but {listed}." if listed else ".")
            )
        return self.vehicles[0] if name is None else name

    def _rows_of(self, group: FileGroup, vehicle: int) -> Iterator[tuple[list[float], Sequence[float]]]:
        places = [self.cell_numbers.index(cell_number(column.key) or 0) for column, _ in group.choice.cells]
        for measured, own_v in group.blocks(vehicle):
            cells_v = np.full((len(measured), len(self.cell_numbers)), np.nan)
            cells_v[:, places] = own_v
            yield from zip(measured.tolist(), cells_v.tolist(), strict=True)

    def rows(self, vehicle: str | None = None, since_1970: bool = False) -> Iterator[PackRow]:
        """Stream a vehicle's rows.

        Dates become seconds since the first row, unless `since_1970`. A repeated row is passed on with the same time.
        """
        number, steps, last_s = self._vehicles[self.the_vehicle(vehicle).casefold()][0], Steps(), math.nan
        clock = self.groups[0].clock
        origin_s = math.nan if not since_1970 and (clock.is_text or clock.has_date) else 0.0
        each = [self._rows_of(group, number) for group in self.groups]
        for values, cells_v in each[0] if len(each) == 1 else heapq.merge(*each, key=lambda row: row[0][0]):
            origin_s = values[0] if math.isnan(origin_s) else origin_s
            values[0] = time_s = values[0] - origin_s
            yield PackRow._make((*values, steps.silent_s(time_s - last_s), cells_v))
            last_s = time_s if math.isfinite(time_s) else last_s
