"""Deciding a vehicle's verdict. The console, the API, the command line and webhooks all show it in these words."""

from typing import NamedTuple, get_args

from pydantic import BaseModel

from cellward_cloud.fleet.alerts import KINDS, AlertKind, Finding
from cellward_cloud.planning.assessment import Care, care_of
from cellward_cloud.planning.verdicts.facts import Facts
from cellward_cloud.planning.verdicts.findings import findings, unknowns
from cellward_cloud.planning.verdicts.outlook import Outlook, outlook
from cellward_cloud.storage.schema import Level

# The base of the score by which vehicles are sorted.
PRIORITIES: dict[Level, float] = {"act": 300.0, "watch": 200.0, "unknown": 100.0, "ok": 0.0}
RENEWED_WITHIN_S = 300.0  # the longest that a cached verdict counts
PLANNING = "The planner is looking for a time."


class Verdict(BaseModel):
    """The one overall statement on a vehicle: whether it needs attention, and why."""

    level: Level
    """`act` today, `watch`, `unknown` if nothing was found but not everything could be checked, or `ok`."""
    text: str
    duty: Outlook
    """Whether it will make its next duty."""
    findings: list[Finding]
    unknown: list[str]
    """What could not be checked."""


class Judgement(NamedTuple):
    """A verdict, with what is needed to cache it and to update the vehicle's alerts."""

    verdict: Verdict
    care: Care
    unchecked: tuple[AlertKind, ...]
    """The kinds of alert that must not clear, because the figures are too old to check them."""
    until: float
    """When the verdict may change even without new data."""

    @property
    def priority(self) -> float:
        return PRIORITIES[self.verdict.level] + 10 * min(8, len(self.verdict.findings)) + self.care.urgency


def _care(facts: Facts) -> Care:
    """The vehicle's need of a calibration, and why none is booked.

    All of it is computed anew, except the reason for finding no window, which is from the last round of planning.
    """
    care = care_of(facts.vehicle, facts.status, facts.rules, facts.now)
    if any(booking.is_open for booking in facts.bookings):
        return care._replace(bar=None)
    if care.need and not care.bar:
        return care._replace(bar=PLANNING if facts.is_being_planned else facts.vehicle.no_window or PLANNING)
    return care


def _listed(things: list[str]) -> str:
    return " and ".join(filter(None, (", ".join(things[:-1]), things[-1])))


def _level_and_text(
    facts: Facts, duty: Outlook, found: list[Finding], unknown: list[str], care: Care
) -> tuple[Level, str]:
    lingering = [
        f"An alert has yet to clear: {KINDS[alert.kind].title.lower()}."
        for alert in facts.alerts
        if alert.kind not in {one.kind for one in found}
    ]
    sentences = [finding.text for finding in found]
    sentences += [duty.text] * (
        duty.ready in ("no", "tight") and duty.text not in sentences and not any(one.urgent for one in found)
    )
    booked = ["A calibration is booked."] * any(one.is_open and one.state != "proposed" for one in facts.bookings)
    sentences += [care.reason] if care.reason and care.need else booked
    if sentences or lingering:
        level: Level = "act" if any(one.urgent for one in found) else "watch"
        return level, " ".join(
            [*sentences, *lingering, *[duty.text] * (not facts.is_fresh and duty.text not in sentences)]
        )
    if not facts.is_fresh:
        return "unknown", "No fault was found. " * facts.is_current + duty.text
    if unknown or duty.ready == "unknown":
        lacking = f" Not known: {_listed(unknown)}." if unknown else ""
        return "unknown", f"No fault was found.{lacking}{f' {duty.text}' * (duty.ready == 'unknown')}"
    return "ok", "Needs nothing." if duty.ready == "yes" else "Needs only its usual charge."


def judge(facts: Facts) -> Judgement:
    if facts.vehicle.retired_at:
        retired = Outlook(ready="unknown", text="It is retired.")
        verdict = Verdict(level="unknown", text=retired.text, duty=retired, findings=[], unknown=[])
        return Judgement(verdict, Care(), (), facts.now + 1e9)
    (duty, warning), unknown, care = outlook(facts), unknowns(facts), _care(facts)
    found = sorted([*filter(None, [warning]), *findings(facts)], key=lambda finding: not finding.urgent)
    level, text = _level_and_text(facts, duty, found, unknown, care)
    moments = facts.now + RENEWED_WITHIN_S, facts.fresh_until, duty.start.timestamp() if duty.start else 0.0
    unchecked = () if facts.is_current else tuple(set(get_args(AlertKind)) - {"silent", "alarm", "full_charge_overdue"})
    verdict = Verdict(level=level, text=text, duty=duty, findings=found, unknown=unknown)
    return Judgement(verdict, care, unchecked, min(moment for moment in moments if moment > facts.now))
