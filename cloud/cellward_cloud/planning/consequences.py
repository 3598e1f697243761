"""What an operator's change does to bookings and verdicts, so that it can be shown before it is made."""

from collections.abc import Iterator
from contextlib import contextmanager

from sqlalchemy import func, select
from sqlalchemy.orm import Session

from cellward_cloud.fleet.bookings import UNCONFIRMED
from cellward_cloud.fleet.vehicle_life import label
from cellward_cloud.planning.rounds import review
from cellward_cloud.planning.verdicts.facts import gather
from cellward_cloud.planning.verdicts.judge import Verdict, judge
from cellward_cloud.storage.schema import Booking, BookingStep, Depot, Vehicle

COMPARED = 500  # the most vehicles whose verdicts are compared
LISTED = 12  # the most consequences that are shown
READY_IN_WORDS = {
    "yes": "ready",
    "expected": "expected to be ready",
    "tight": "tight for its duty",
    "no": "at risk",
    "unknown": "not known to be ready",
}


def _verdicts(session: Session, names: list[str], now: float) -> dict[str, tuple[str, Verdict]]:
    vehicles = session.scalars(select(Vehicle).where(Vehicle.id.in_(names), Vehicle.retired_at.is_(None))).all()
    return {facts.vehicle.id: (label(facts.vehicle), judge(facts).verdict) for facts in gather(session, vehicles, now)}


def _changes(before: dict[str, tuple[str, Verdict]], after: dict[str, tuple[str, Verdict]]) -> list[str]:
    """Describe the new findings and the changes of readiness, with the bad news first."""
    worse, other = list[str](), list[str]()
    for name in (name for name in before if name in after):
        (_, was), (shown, verdict) = before[name], after[name]
        known = {finding.kind for finding in was.findings}
        worse += [
            f"{shown}: {one.text}"
            for one in verdict.findings
            if one.kind not in known and one.text != verdict.duty.text
        ]
        if verdict.duty.ready != was.duty.ready:
            text = f"{shown} is then {READY_IN_WORDS[verdict.duty.ready]}. {verdict.duty.text}"
            (worse if verdict.duty.ready == "no" else other).append(text)
    return worse + other


def _describe_step(vehicle: Vehicle, booking: Booking, why: str) -> str:
    fate = "changes" if booking.is_open and not booking.stop_requested else "is cancelled"
    return f"The booking of {label(vehicle)} {fate}. {why.removesuffix(UNCONFIRMED)}"


@contextmanager
def checked(session: Session, depot: str, now: float, compare: bool, vehicle: str | None = None) -> Iterator[list[str]]:
    """Wrap a change to a depot, and list its consequences.

    After the block, the depot's bookings are reviewed as the planner would, and the yielded list is filled with a
    sentence for each that changes.

    With `compare`, the list also has the verdicts that change: that of `vehicle`, or those of the whole depot.
    """
    members = select(Vehicle.id).where(Vehicle.depot == depot).order_by(Vehicle.priority.desc(), Vehicle.sort_key)
    names = [] if not compare else [vehicle] if vehicle else list(session.scalars(members.limit(COMPARED + 1)))
    before, last_step = _verdicts(session, names[:COMPARED], now), session.scalar(select(func.max(BookingStep.id))) or 0
    found: list[str] = []
    yield found
    if session.get(Depot, depot):
        review(session, depot, now)
    steps = select(Vehicle, Booking, BookingStep.why).join(Booking, Booking.vehicle == Vehicle.id).join(BookingStep)
    sentences = [_describe_step(*step) for step in session.execute(steps.where(BookingStep.id > last_step))]
    sentences += _changes(before, _verdicts(session, list(before), now))
    found += sentences[:LISTED] + [f"And {len(sentences) - LISTED:,} more."] * (len(sentences) > LISTED)
    found += [f"Only the {COMPARED} most urgent vehicles were compared."] * (len(names) > COMPARED)


def of_a_booking(session: Session, booking: Booking, now: float) -> list[str]:
    """Describe what a decision on a booking means for the vehicle's next duty.

    A proposal is treated as approved, so call this only in a transaction that is rolled back.
    """
    vehicle = session.get_one(Vehicle, booking.vehicle)
    sentences = [booking.risk] if booking.risk and booking.is_open else []
    when = "If it is approved" if booking.state == "proposed" else "Then"
    booking.state = "approved" if booking.state == "proposed" else booking.state
    [facts] = gather(session, [vehicle], now)
    judged = judge(facts)
    sentences.append(
        f"{when}, {label(vehicle)} is {READY_IN_WORDS[judged.verdict.duty.ready]}. {judged.verdict.duty.text}"
    )
    if vehicle.retry_after > now and judged.care.reason:
        sentences.append(
            f"{judged.care.reason} Nothing more is proposed before {facts.calendar.spoken(vehicle.retry_after)}."
        )
    return sentences
