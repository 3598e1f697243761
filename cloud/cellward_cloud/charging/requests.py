"""The requests for full charges that go to the charging system, and what became of each.

The charging system's reports never end a booking. Only the vehicle's do.
"""

from collections import Counter
from collections.abc import Collection

from sqlalchemy import select
from sqlalchemy.orm import Session

from cellward_cloud.charging.vdv463 import Information, full_charge_request
from cellward_cloud.fleet import work_list
from cellward_cloud.fleet.charging_links import LinkSettings
from cellward_cloud.storage.schema import Booking, RequestState

DROPPED_AFTER_REPORTS = 3  # the first report may have been written before the list arrived
FINISHED_PERCENT = 99  # from this SOC on, a request that leaves the reports has been carried out
NOT_SHOWN = "The charging system confirmed the request, but its reports do not show it."
Requests = dict[str, dict[str, object]]  # by the booking's ID


def _is_wanted(booking: Booking, now: float) -> bool:
    """Whether a booking's request should be in force.

    It is withdrawn as soon as the cells have balanced, since it may block the depot's own request.
    """
    if booking.balanced_at:
        return False
    if booking.state == "done":
        return booking.request is not None and now < work_list.plugged_until(booking)
    return work_list.is_to_do(booking)


def wanted(session: Session, depot: str, now: float) -> list[Booking]:
    """The bookings to request now, at most one for each vehicle.

    A request is not sent before its top-up is due, since a system that knew of it might put off the whole charge.
    """
    due = select(Booking).where(Booking.depot == depot, Booking.ready_by > now, Booking.start <= now, Booking.by_depot)
    found = session.scalars(due.order_by(Booking.start, Booking.id))
    latest = {one.vehicle: one for one in found if one.request not in ("dropped", "refused") and _is_wanted(one, now)}
    return list(latest.values())


def next_list(bookings: list[Booking], settings: LinkSettings) -> Requests:
    """The list to send. It has at most one new request, so that a refusal shows which one the system cannot take."""
    first_new = next((booking for booking in bookings if booking.request is None), None)
    return {
        booking.id: full_charge_request(booking.id, settings.their_id(booking.vehicle), booking.start, booking.ready_by)
        for booking in bookings
        if booking.request or booking is first_new
    }


def _change(session: Session, booking: Booking, state: RequestState, now: float, what: str) -> None:
    booking.request = state
    work_list.log(session, booking, now, what)
    if state in ("dropped", "refused") or what == NOT_SHOWN:
        work_list.hand_over(session, booking, now, what)


def _find(session: Session, ids: Collection[str]) -> list[Booking]:
    return list(session.scalars(select(Booking).where(Booking.id.in_(ids))))


def note_confirmed(session: Session, sent: Requests, now: float) -> None:
    for booking in _find(session, sent):
        if booking.request is None:
            _change(session, booking, "asked", now, "The charging system was asked for a full charge.")


def note_refused(session: Session, sent: Requests, error_text: str, now: float) -> bool:
    """Mark the new request of a refused list as refused, and return whether the list had one.

    Requests that were confirmed earlier are not given up because of one error.
    """
    new = [booking for booking in _find(session, sent) if booking.request is None]
    for booking in new:
        _change(session, booking, "refused", now, f"The charging system refused the request ({error_text}).")
    return bool(new)


class RequestTracker:
    """Follows the requests in the system's status reports. A confirmation only shows that a list has arrived."""

    def __init__(self, settings: LinkSettings) -> None:
        self._settings, self._absent = settings, Counter[str]()

    def changes(self, bookings: list[Booking], information: Information) -> dict[str, tuple[RequestState, str]]:
        """The new state of each request that this report changes, with a sentence for the booking's history."""
        found, absent = dict[str, tuple[RequestState, str]](), Counter[str]()
        for booking in (one for one in bookings if one.request and work_list.is_to_do(one)):
            their_id = self._settings.their_id(booking.vehicle)
            at_point = information.plugged.get(their_id)
            if booking.id in information.bookings:
                if booking.request != "taken":
                    found[booking.id] = "taken", "The charging system has taken the request."
            elif at_point is None or (booking.request == "asked" or (at_point.percent or 0) < FINISHED_PERCENT):
                absent[booking.id] = self._absent[booking.id] + 1
            if absent[booking.id] < DROPPED_AFTER_REPORTS:
                continue
            if holder := information.held_by.get(their_id):
                what = f"The charging system has dropped the request. Another system ({holder}) holds it."
                found[booking.id] = "dropped", what
            elif booking.request == "taken" or (at_point and not booking.by_hand):
                # It stays in our list, since a system need not repeat a request's ID in its reports.
                found[booking.id] = "asked", NOT_SHOWN if at_point else "The vehicle has left its charging point."
        self._absent = absent
        return found

    @staticmethod
    def record(session: Session, changes: dict[str, tuple[RequestState, str]], now: float) -> None:
        for booking in _find(session, changes):
            state, what = changes[booking.id]
            _change(session, booking, state, now, what)
