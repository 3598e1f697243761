"""Keeping the database's vehicles in step with the certificates that were issued, renewed and revoked."""

import logging
from pathlib import Path

from sqlalchemy import select

from cellward_cloud.fleet.conditions import CERTIFICATE_WARNING_S
from cellward_cloud.fleet.depots import enrol, set_rules
from cellward_cloud.fleet.desired_state import revise
from cellward_cloud.identity.authority import PEM, Authority
from cellward_cloud.notify.events import emit, iso
from cellward_cloud.storage.database import Database
from cellward_cloud.storage.schema import Depot, Vehicle

log = logging.getLogger(__name__)


def follow_authority(database: Database, folder: Path, now: float, seen: object) -> object:
    """Copy the state of the certificates into the database, and warn of those that expire soon.

    It does so once a day, and whenever the folder has changed. Pass the result of each call as `seen` to the next.
    """
    authority, today = Authority(folder), int(now // 86400)
    stamp = today, [path.stat().st_mtime_ns for path in sorted(authority.public.glob("*"))]
    if stamp == seen:
        return seen
    issued, due = list(authority.vehicles()), now + CERTIFICATE_WARNING_S
    services = {part: authority.service(part).not_valid_after_utc.timestamp() for part in ("broker", "cloud")}
    expiring = [(name, None, expires) for name, expires in services.items() if expires < due]
    with database.write() as session:
        known = {vehicle.id: vehicle for vehicle in session.scalars(select(Vehicle))}
        for one in issued:
            if one.revoked and one.vehicle not in known:  # it has been merged into another vehicle
                continue
            if one.vehicle not in known and not session.get(Depot, one.depot):
                set_rules(session, one.depot, {})
            vehicle = known.get(one.vehicle) or enrol(session, one.vehicle, now, one.depot)
            vehicle.certificate_expires, vehicle.revoked = one.expires, one.revoked
            renewed = one.certificate.public_bytes(PEM).decode() if one.renewed and not one.revoked else None
            if renewed != vehicle.renewed_certificate:
                vehicle.renewed_certificate = renewed
                revise(vehicle, now)
        vehicles = [(one.vehicle, one.depot, one.expires) for one in issued if one.expires < due and not one.revoked]
        if not isinstance(seen, tuple) or seen[0] != today:
            for name, depot, expires in (*expiring, *vehicles):
                emit(session, "certificate.expiring", {"name": name, "depot": depot, "expires": iso(expires)}, now)
    if expiring or vehicles:
        log.warning(
            "%d certificates expire within 60 days. See `cellward identity list`.", len(expiring) + len(vehicles)
        )
    return stamp
