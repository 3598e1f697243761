"""The verdict. Pages, the API, the command line and webhooks all show this one, and none has words of its own."""

from typing import NamedTuple, get_args

from pydantic import BaseModel

from cellward_cloud.fleet.alerts import KINDS, AlertKind, Finding
from cellward_cloud.planning.assessment import Care, care_of
from cellward_cloud.planning.verdicts.facts import Facts
from cellward_cloud.planning.verdicts.findings import findings, unknowns
from cellward_cloud.planning.verdicts.outlook import Outlook, outlook
from cellward_cloud.storage.schema import Level

PRIORITIES: dict[Level, float] = {"act": 300.0, "watch": 200.0, "unknown": 100.0, "ok": 0.0}
RENEWED_WITHIN_S = 300.0
PLANNING = "The planner is looking for a time."


class Verdict(BaseModel):
    level: Level
    """`act` today, `watch`, `unknown` if nothing was found but not all could be checked, or `ok`."""
    text: str
    duty: Outlook
    findings: list[Finding]
    unknown: list[str]


class Judgement(NamedTuple):
    verdict: Verdict
    care: Care
    unchecked: tuple[AlertKind, ...]
    """The kinds of alert that the lack of a finding does not clear."""
    until: float
    """When time alone may have changed it."""

    @property
    def priority(self) -> float:
        return PRIORITIES[self.verdict.level] + 10 * min(8, len(self.verdict.findings)) + self.care.urgency


def _care(facts: Facts) -> Care:
    """Its need of a calibration, and why none is booked. Only the search for a window is the last round's."""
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
