"""`cellward inspect`: summarises a log, a CAN recording or an SOP table, and proposes a profile for a log."""

import json
import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

from cellward.cell.sop import WAYS
from cellward.cell.sop_files.entry import MAX_BYTES
from cellward.cell.sop_files.long import QUANTITIES as SOP_QUANTITIES
from cellward.cell.sop_files.table import read_sop_table
from cellward.errors import CellwardError
from cellward.files.log import read_log
from cellward.files.pack.log import Hints, PackLog
from cellward.files.pack.mapping import QUANTITIES
from cellward.files.places import are_of
from cellward.files.table import NoHeaderError
from cellward.files.text import refuse_overwrite, replacing
from cellward.files.titles import CELL_LOG
from cellward.messages import TroubleCode
from cellward.monitoring.proposal import Proposal
from cellward.monitoring.settings import profile_from
from cellward.options import AsJson, CapacityAh, Columns, PositiveWay, VehicleId
from cellward_edge.offline import warnings
from cellward_edge.offline.opening import CellLog, open_table_file, open_vehicle_file, proposal_for
from cellward_edge.offline.sources import Source, from_vehicle
from cellward_edge.offline.tally import Tally

if TYPE_CHECKING:
    from cellward_edge.offline.playback import Playback

app = typer.Typer(add_completion=False)

FRAME_GAP_S = 5.0  # a longer wait for the next current frame is a gap, and no charge is counted in it

Figures = dict[str, float | None]


@dataclass
class Extremes:
    found: dict[str, tuple[float, float]] = field(default_factory=dict)

    def add(self, name: str, value: float) -> None:
        if math.isfinite(value):
            least, most = self.found.get(name, (value, value))
            self.found[name] = min(least, value), max(most, value)

    def figures(self) -> Figures:
        figures: Figures = {}
        for name in ("current_a", "voltage_v", "temperature_c"):
            quantity, unit = name.split("_")
            figures[f"{quantity}_min_{unit}"], figures[f"{quantity}_max_{unit}"] = self.found.get(name, (None, None))
        return figures


def _print_notes(notes: Iterable[str]) -> None:
    for note in notes:
        typer.echo(note, err=True)


def _log(log: CellLog) -> Figures:
    extremes, rows, duration_s, charge_as, last_s = Extremes(), 0, 0.0, 0.0, math.nan
    notes: list[str] = []
    for row in read_log(log.path, log.layout, notes):
        rows += 1
        for name in ("current_a", "voltage_v", "temperature_c"):
            extremes.add(name, getattr(row, name))
        if math.isfinite(row.time_s):
            dt_s, last_s = row.time_s - last_s if row.time_s > last_s else 0.0, row.time_s
            duration_s += dt_s
            charge_as += row.current_a * dt_s if math.isfinite(row.current_a) else 0.0
    _print_notes(notes)
    return {"rows": rows, "duration_s": duration_s, "net_discharge_ah": charge_as / 3600} | extremes.figures()


def _pack_log(log: PackLog, vehicle_id: str | None) -> Figures:
    extremes, rows, gaps, duration_s, silent_s, charge_as, last_s = Extremes(), 0, 0, 0.0, 0.0, 0.0, math.nan
    bms_soc = None
    for row in log.rows(vehicle_id):
        rows += 1
        for name in ("current_a", "voltage_v", "temperature_c"):
            extremes.add(name, getattr(row, name))
        bms_soc = row.bms_soc if 0 <= row.bms_soc <= 1 else bms_soc
        if math.isfinite(row.time_s):
            dt_s, last_s = row.time_s - last_s if row.time_s > last_s else 0.0, row.time_s
            duration_s, silent_s, gaps = duration_s + dt_s, silent_s + row.silent_s, gaps + bool(row.silent_s)
            charge_as += row.current_a * (dt_s - row.silent_s) if math.isfinite(row.current_a) else 0.0
    _print_notes(log.notes)
    figures: Figures = {"rows": rows, "duration_s": duration_s, "net_discharge_ah": charge_as / 3600}
    figures |= {"cells": len(log.cell_numbers)} if log.cell_numbers else {}
    return figures | extremes.figures() | {"bms_soc_last": bms_soc, "silences": gaps, "silent_s": silent_s}


def _recording(playback: "Playback") -> Figures:
    extremes, charge_as = Extremes(), 0.0
    currents: dict[int, tuple[float, float]] = {}
    bms_socs: dict[int, float] = {}
    for time_s, found in playback.values():
        for (name, pack), value in found:
            if name == "current_a":
                last_s, last_a = currents.get(pack, (time_s, value))
                charge_as += (last_a + value) / 2 * (time_s - last_s) if time_s - last_s <= FRAME_GAP_S else 0.0
                currents[pack] = time_s, value
                extremes.add(name, sum(amps for _, amps in currents.values()))
            elif name == "bms_soc":
                bms_socs[pack] = value
            else:
                extremes.add(name, value)
    _print_notes(playback.warnings())
    figures: Figures = {"duration_s": playback.duration_s, "net_discharge_ah": charge_as / 3600}
    figures |= {"cells": sum(map(len, cells_v.values()))} if (cells_v := playback.decoder.cells_v) else {}
    return figures | extremes.figures() | {"bms_soc_last": sum(bms_socs.values()) / len(bms_socs) if bms_socs else None}


def _trouble_codes(playback: "Playback") -> list[TroubleCode]:
    """The trouble codes that were active at some time in the recording."""
    return sorted(playback.decoder.codes_seen, key=lambda code: (code.source, code.spn, code.fmi))


def _sop_table(path: Path, columns: list[str] | None) -> Figures:
    table, notes = read_sop_table(path, columns=columns)
    _print_notes(f"{path}: {note}" for note in notes)
    figures: Figures = {"points": len(table.points), "ages": len({point.capacity_share for point in table.points})}
    for way in WAYS:
        known = [(power_w, point.soc) for point in table.points if (power_w := point.power_w(way)) is not None]
        figures[f"{way}_power_max_w"], figures[f"{way}_power_max_at_soc"] = max(known) if known else (None, None)
    return figures


def _sop_table_instead(path: Path, columns: list[str] | None, no_log: NoHeaderError) -> Figures:
    if are_of(SOP_QUANTITIES, columns) and path.is_file() and path.stat().st_size <= MAX_BYTES:
        with suppress(NoHeaderError):
            return _sop_table(path, columns)
    raise CellwardError(
        f"{no_log} An SOP table needs soc, temperature_c and a power, and a CAN recording needs --vehicle."
    ) from None


def _warn_as_replay_would(source: Source, path: Path, described_by: object) -> None:
    tally = Tally(source.monitor.estimators)
    for step in source.steps:
        tally.add(step)
    found = (
        *warnings.misreadings(tally, described_by, of_a_vehicle=True),
        *warnings.faults(tally),
        *tally.profile_checks.found(),
    )
    _print_notes(f"{path}: {warning}" for warning in found)


class Found(NamedTuple):
    figures: Figures
    proposal: Proposal | None = None
    codes: list[TroubleCode] | None = None


def _with_a_profile(path: Path, vehicle: Path, hints: Hints, vehicle_id: str | None) -> Found:
    file, profile = open_vehicle_file(path, vehicle, hints)
    if isinstance(file, PackLog | CellLog):
        found = Found(_pack_log(file, vehicle_id) if isinstance(file, PackLog) else _log(file))
    else:
        found = Found(_recording(file), codes=_trouble_codes(file))
        file, _ = open_vehicle_file(path, vehicle, hints)
    _warn_as_replay_would(from_vehicle(file, profile, vehicle_id), path, vehicle)
    return found


def _without_a_profile(path: Path, hints: Hints, vehicle_id: str | None, proposes: bool) -> Found:
    columns = list(hints.columns or ())
    if not (are_of(CELL_LOG, columns) or are_of(QUANTITIES, columns)) and are_of(SOP_QUANTITIES, columns):
        return Found(_sop_table(path, columns))
    try:
        file = open_table_file(path, hints)
        if isinstance(file, CellLog):
            return Found(_log(file), proposal_for(file, hints.capacity_ah) if proposes else None)
    except NoHeaderError as no_log:
        return Found(_sop_table_instead(path, columns, no_log))
    found = Found(_pack_log(file, vehicle_id), proposal := proposal_for(file, hints.capacity_ah))
    if not proposal.lacking:
        _warn_as_replay_would(
            from_vehicle(file, profile_from(proposal, path), vehicle_id), path, "the proposed profile"
        )
    return found


def _write_profile(proposal: Proposal | None, out: Path, path: Path) -> None:
    if proposal is None:
        raise CellwardError(f"{path}: --out writes a profile for a log that has none yet.")
    if proposal.lacking:
        cure = (
            "Give --capacity-ah." if proposal.lacking == ["capacity_ah"] else "Run it without --out, and complete that."
        )
        raise CellwardError(f"{path}: it does not show the pack's {' and '.join(proposal.lacking)}. {cure}")
    with replacing(out) as file:
        file.write(proposal.as_toml())
    typer.echo(f'The profile is in {out}. Read its lines that say "Check".', err=True)


@app.command()
def inspect(
    file: Annotated[Path, typer.Argument(help="A log, a folder or zip of logs, a CAN recording or an SOP table.")],
    vehicle: Annotated[Path | None, typer.Option(help="For a CAN recording or a pack's log: the profile.")] = None,
    out: Annotated[Path | None, typer.Option(help="Write a profile for the log to this file.")] = None,
    capacity_ah: CapacityAh = None,
    vehicle_id: VehicleId = None,
    columns: Columns = None,
    positive: PositiveWay = None,
    as_json: AsJson = False,
) -> None:
    """Summarise a file, to see that Cellward reads it as you do. Discharge is positive."""
    hints = Hints(columns=columns, positive=positive, capacity_ah=capacity_ah)
    if out:
        refuse_overwrite(out, file, vehicle)
    figures, proposal, codes = (
        _with_a_profile(file, vehicle, hints, vehicle_id)
        if vehicle
        else _without_a_profile(file, hints, vehicle_id, bool(out))
    )
    if not all(value is None or math.isfinite(value) for value in figures.values()):
        raise CellwardError(f"{file}: its numbers are too large to be measurements. Check their units.")
    if out:
        _write_profile(proposal, out, file)
    figures = {name: value and type(value)(f"{value:.10g}") for name, value in figures.items()}
    if as_json:
        listed = None if codes is None else [code.model_dump(exclude={"effect"}, exclude_none=True) for code in codes]
        more = {"profile": proposal and proposal.as_toml(), "trouble_codes": listed}
        typer.echo(json.dumps(figures | {name: value for name, value in more.items() if value is not None}))
        return
    typer.echo("\n".join(f"{name:<22} {'none' if value is None else f'{value:g}'}" for name, value in figures.items()))
    for code in codes or ():
        typer.echo(f"{'trouble code':<22} {code}")
    if proposal and not out:
        typer.echo("\n# This is a pack's log, and was read as below. `--out vehicle.toml` saves this as its profile.")
        typer.echo(proposal.as_toml(), nl=False)
