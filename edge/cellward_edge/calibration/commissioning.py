"""The record of a commissioning run: whether it still holds, and the values that a run then relies on."""

import hashlib
import json

from cellward.calibration.abilities import Abilities
from cellward.estimation.signals.bms import AT_FULL
from cellward.messages import Commissioning
from cellward_edge.profile import Profile

NOT_COMMISSIONED = "it has not passed a commissioning run"
UNKNOWN_STANDING_C_RATE = 0.025  # the most that a parked vehicle may draw until that has been measured
STANDING_MARGIN = 1.25  # the factor on the measured standing load
_NOT_IN_DIGEST = {"vehicles": True, "warranty": True, "dbc": True, "pack": {"cell"}, "buses": {"__all__": {"dbc"}}}


def digest(profile: Profile) -> str:
    """A hash of the profile's content. Neither a moved file nor a later release's new keys change it."""
    said = profile.model_dump(mode="json", exclude=_NOT_IN_DIGEST, exclude_defaults=True)  # type: ignore[arg-type]
    content = json.dumps([said, profile.pack.load().cell.fingerprint], sort_keys=True)
    return hashlib.sha256(content.encode()).hexdigest()[:16]


def voided(record: Commissioning | None, why: str) -> Commissioning | None:
    """The record marked as failed for this reason, unless it has failed already."""
    return record.model_copy(update={"failure": why}) if record and record.passed else record


def relied_on(profile: Profile, record: Commissioning | None) -> Abilities:
    """The profile's abilities, with what was measured in place of what it claims."""
    claimed, pack = profile.calibration, profile.pack
    pack_wh = pack.count * pack.capacity_ah * pack.series * (pack.limits or pack.load().cell.limits).v_max
    changes = {"standby_w": max(claimed.standby_w, UNKNOWN_STANDING_C_RATE * pack_wh)}
    if record and record.passed:
        shown = {name: getattr(record, name) for name in ("charger_w", "circuit_w", "helper_load_w", "transfer_w")}
        changes = {name: value for name, value in shown.items() if value is not None} | {
            "standby_w": max(claimed.standby_w, STANDING_MARGIN * (record.standing_w or 0.0)),
            "hold_timeout_s": record.hold_s or claimed.hold_timeout_s,
            "max_soc": min(claimed.max_soc, stop if (stop := record.stops_at_soc or 1.0) < AT_FULL else 1.0),
        }
    if claimed.opens_contactors and claimed.circuit_w * claimed.acceptable_discharge_h >= pack_wh:
        changes["helper_load_w"] = 0.0  # they would need the traction contactors closed
    return claimed.model_copy(update=changes)
