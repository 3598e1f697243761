"""Runs the estimator over one vehicle's data, and assembles its part of the report."""

import base64
import gzip
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime, tzinfo
from pathlib import Path

from cellward.files.pack.days import COLUMNS, Samples, merged
from cellward.files.pack.row import PackRow
from cellward.files.packs import PackRecord
from cellward.html import as_address
from cellward.messages import ReferencePointReport, Status, Warranty
from cellward.monitoring.battery import sample_of
from cellward.monitoring.exports import VehicleLog
from cellward.monitoring.findings import Finding
from cellward.monitoring.logs import LogMonitor
from cellward.monitoring.settings import PackProfile
from cellward.monitoring.warranty import CapacityMeasurement, Term, terms
from cellward.units import DAY_S
from cellward_edge.fleet_report import advice
from cellward_edge.fleet_report.plots import plots
from cellward_edge.offline.profile_checks import ProfileChecks

CHECKED_ROWS_A_DAY = 60  # the rows that the profile checks look at
WITH_SAMPLES = 3  # the latest capacity measurements whose samples are embedded, as evidence for a warranty
# The kinds of finding, the gravest first.
KINDS = ("temperature_high", "weak_cell", "cell_low", "cell_high", "bad_data", "health_low", "imbalance", "bms_error")


@dataclass
class Spooled:
    """One vehicle's samples, kept by day in a temporary file."""

    name: str
    profile: PackProfile
    path: Path
    zone: tzinfo
    pack: PackRecord | None = None
    has_date: bool = True
    guesses: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    places: dict[int, list[tuple[int, int]]] = field(default_factory=lambda: defaultdict(list))
    """For each day, where its parts begin in the file, and their sizes."""

    def add(self, log: VehicleLog) -> None:
        self.has_date &= log.has_date
        self.notes = list(dict.fromkeys((*self.notes, *log.notes)))
        if log.proposal and not self.guesses:
            pack, source = self.profile.pack, "" if log.proposal.is_nameplate else ", by the charge that flowed"
            taken = f"{pack.series} cells of {str(pack.chemistry).upper()} in series, with {pack.capacity_ah:g} Ah"
            self.guesses.append(f"No profile was given. It is taken as {taken}{source}.")
        with self.path.open("ab") as file:
            for day, packed in log.days:
                self.places[day].append((file.tell(), len(packed)))
                file.write(packed)

    def days(self, after_s: float = -1.0, until_s: float = float("inf")) -> Iterator[Samples]:
        with self.path.open("rb") as file:
            for day in sorted(day for day in self.places if after_s - DAY_S < day * DAY_S <= until_s):
                parts = []
                for start, size in self.places[day]:
                    file.seek(start)
                    parts.append(Samples.unpacked(file.read(size)))
                yield merged(parts).between(after_s, until_s)

    def time_in_words(self, at: float) -> str:
        if self.has_date:
            return f"{datetime.fromtimestamp(at, self.zone):%d %b %Y %H:%M}"
        return f"day {at // DAY_S - min(self.places) + 1:.0f}"


@dataclass
class Measured:
    """A capacity measurement as the page shows it."""

    measurement: CapacityMeasurement
    when: str
    samples: str | None
    """A data URL with the measurement's samples, as gzipped CSV."""


@dataclass
class Assessment:
    id: str
    type: str
    status: Status
    new_ah: float
    since: str
    until: str
    findings: list[Finding]
    paragraphs: dict[str, str]
    picture: str
    pack: PackRecord | None
    terms: list[Term]
    measurements: list[Measured]

    @property
    def health(self) -> float:
        return self.status.capacity_ah / self.new_ah

    @property
    def rank(self) -> tuple[object, ...]:
        """The sort key that puts the vehicle with the gravest findings first."""
        weights = sorted(
            (not one.urgent, KINDS.index(one.kind) if one.kind in KINDS else len(KINDS)) for one in self.findings
        )
        return [*weights, (True, len(KINDS) + 1)], self.health, self.id


def _measured(vehicle: Spooled, measurement: CapacityMeasurement, with_samples: bool) -> Measured:
    address = None
    if with_samples:
        text = merged(list(vehicle.days(measurement.start, measurement.end))).as_csv()
        address = "data:application/gzip;base64," + base64.b64encode(gzip.compress(text.encode(), mtime=0)).decode()
    return Measured(measurement, vehicle.time_in_words(measurement.end), address)


def _add_rows(profile_checks: ProfileChecks, samples: Samples) -> None:
    values = samples.values[:, : len(COLUMNS)]
    for at in range(1, len(values), 1 + len(values) // CHECKED_ROWS_A_DAY):
        row = PackRow._make((*values[at].tolist(), 0.0, ()))
        profile_checks.add(sample_of(row), row.time_s - values[at - 1, 0])


def assess(vehicle: Spooled) -> Assessment:
    profile, statuses = vehicle.profile, list[Status]()
    monitor = LogMonitor(profile, profile.pack.load(together=True))
    profile_checks = ProfileChecks(monitor.estimator)
    for samples in vehicle.days():
        statuses += [event for event in monitor.take(samples) if isinstance(event, Status)]
        _add_rows(profile_checks, samples)
    statuses += [event for event in monitor.finish() if isinstance(event, Status)]
    status, state, new_ah = statuses[-1], monitor.state, monitor.battery.pack.capacity_ah
    reference_points: list[ReferencePointReport] = [point for one in statuses for point in one.anchors]
    has_warranty, latest = bool(vehicle.pack or profile.warranty), state.measurements[::-1]
    return Assessment(
        id=vehicle.name,
        type=profile.type,
        status=status,
        new_ah=new_ah,
        since=vehicle.time_in_words(state.usage.first_s or 0.0),
        until=vehicle.time_in_words(monitor.last_s),
        findings=advice.findings(monitor, status, profile_checks.found(), vehicle.time_in_words),
        paragraphs=advice.paragraphs(monitor, status, reference_points, vehicle.guesses + vehicle.notes),
        picture=as_address(plots(statuses, monitor, vehicle.zone if vehicle.has_date else None)),
        pack=vehicle.pack,
        terms=terms(profile.warranty or Warranty(), vehicle.pack or PackRecord(), status, new_ah, state.usage),
        measurements=[_measured(vehicle, one, has_warranty and at < WITH_SAMPLES) for at, one in enumerate(latest)],
    )
