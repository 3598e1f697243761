"""Recording statuses and trips, whether an agent has sent them or they were estimated from a log."""

import math
from operator import attrgetter

from sqlalchemy.orm import Session

from cellward import messages
from cellward.monitoring.usage import is_worse
from cellward.units import DAY_S
from cellward_cloud.fleet import battery_days
from cellward_cloud.ingest.bulk import write_rows
from cellward_cloud.storage.schema import MEASURES, BatteryDay, Charge, Json, ReferencePoint, Trip

_POINT_COLUMNS = set(ReferencePoint.__table__.columns.keys())
_TELEMETRY = ("vehicle", "at", "phase", *MEASURES)
_measures = attrgetter(*_TELEMETRY[1:])


class Recorder:
    """Records events. The caller must call `flush` to write the telemetry, and must store the changed `report`."""

    def __init__(self, session: Session, now: float = math.inf) -> None:
        self.session, self._now, self._telemetry = session, now, list[Json]()

    def flush(self) -> None:
        write_rows(self.session, "telemetry", _TELEMETRY, self._telemetry)
        self._telemetry = []

    def take(self, report: Json, event: messages.Status | messages.Trip) -> None:
        if isinstance(event, messages.Status):
            self._status(report, event)
        else:
            fields = event.model_dump(exclude={"kind", "at", "time_unsure"})
            self.session.merge(Trip(vehicle=report["vehicle"], end=event.at, **fields))

    def _status(self, report: Json, status: messages.Status) -> None:
        for point in status.anchors:
            self.session.merge(ReferencePoint(vehicle=report["vehicle"], **point.model_dump(include=_POINT_COLUMNS)))
        self._telemetry.append(dict(zip(_TELEMETRY, (report["vehicle"], *_measures(status)), strict=True)))
        report["statuses"] += 1
        latest_at, slack_s = (report.get("status") or {}).get("at", 0.0), messages.CLOCK_WITHIN_S
        if status.at + slack_s < latest_at <= self._now + slack_s:  # a status from the future must not block others
            self._late_status(report, status)
        else:
            self._latest_status(report, status)

    def _late_status(self, report: Json, status: messages.Status) -> None:
        """Take a status that is older than the latest. It can only widen the extremes of its day."""
        if report["today"]:
            battery_days.add_late_status(report["today"], status)
        if day := self.session.get(BatteryDay, (report["vehicle"], int(status.at // DAY_S))):
            for name, value in battery_days.readings(status):
                if is_worse(name, value, getattr(day, name)):
                    setattr(day, name, value)

    def _latest_status(self, report: Json, status: messages.Status) -> None:
        report["status"] = {name: value for name, value in vars(status).items() if value is not None}
        report["today"], ended = battery_days.add_status(report["today"], status)
        if ended:
            self.session.merge(battery_days.as_row(report["vehicle"], ended))
        if status.activity != "silent":
            report["in_use_since"] = (report["in_use_since"] or status.at) if status.activity == "in_use" else None
        if status.activity == "charging":
            report["charging_since"] = report["charging_since"] or status.at
        elif report["charging_since"]:
            self.session.merge(Charge(vehicle=report["vehicle"], start=report["charging_since"], end=status.at))
            report["charging_since"] = None
