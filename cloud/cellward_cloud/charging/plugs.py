"""Storing which vehicles a charging system reports as plugged in. Only the rows that have changed are written."""

from sqlalchemy import delete, insert, select, update
from sqlalchemy.orm import Session

from cellward_cloud.charging.vdv463 import Information
from cellward_cloud.fleet.charging_links import LinkSettings
from cellward_cloud.storage.schema import ChargingLink, Json, Plug, Vehicle

END_STEP_S = 300  # a predicted end is rounded to this, since it moves a little with every report
LATEST_END = 1e10  # in seconds since 1970; a later one is nonsense
KEPT_UNKNOWN_IDS = 50


class Plugs:
    def __init__(self, depot: str, settings: LinkSettings) -> None:
        self._depot, self._settings = depot, settings
        self._stored: dict[str, Json] | None = None

    def store(self, session: Session, information: Information, now: float) -> None:
        depot, settings = self._depot, self._settings
        members = session.scalars(select(Vehicle.id).where(Vehicle.depot == depot)).all()
        # A mapped ID sorts last, so it wins even where it is also another vehicle's own name.
        ours = {settings.their_id(name): name for name in sorted(members, key=settings.vehicle_ids.__contains__)}
        unknown_ids = sorted(information.plugged.keys() - ours.keys())[:KEPT_UNKNOWN_IDS]
        heard = update(ChargingLink).where(ChargingLink.depot == depot)
        session.execute(heard.values(heard_at=now, fault=None, strangers=unknown_ids, unnamed=information.unnamed))
        rows: dict[str, Json] = {
            ours[their_id]: {
                "depot": depot,
                "vehicle": ours[their_id],
                "point": point,
                "status": status,
                "ends_at": round(end / END_STEP_S) * END_STEP_S if end and 0 < end < LATEST_END else None,
                "balancing": balancing,
                "held_by": information.held_by.get(their_id),
            }
            for their_id, (point, status, end, _, balancing) in information.plugged.items()
            if their_id in ours
        }
        own, stored = delete(Plug).where(Plug.depot == depot), self._stored or {}
        if self._stored is None:
            session.execute(own)
        elif gone := [name for name, row in stored.items() if rows.get(name) != row]:
            session.execute(own.where(Plug.vehicle.in_(gone)), execution_options={"synchronize_session": False})
        if new := [row for name, row in rows.items() if stored.get(name) != row]:
            session.connection().execute(insert(Plug), new)
        self._stored = rows
