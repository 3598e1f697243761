"""Keeping one depot's link up. All its lasting state is in the database, so it may be cut at any moment."""

import logging
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from threading import Event, Thread
from time import monotonic

from sqlalchemy import update
from sqlalchemy.exc import SQLAlchemyError

from cellward_cloud.charging import requests, vdv463
from cellward_cloud.charging.connection import (
    ANSWER_WITHIN_S,
    SHARED_ID,
    Connection,
    LinkError,
    OversizedError,
    check_boot,
    connected,
)
from cellward_cloud.charging.plugs import Plugs
from cellward_cloud.charging.requests import Requests, RequestTracker
from cellward_cloud.charging.vdv463 import BadMessageError, Information, Message, Type
from cellward_cloud.fleet.charging_links import UP_FOR_S, LinkSettings
from cellward_cloud.fleet.set_aside import Refusal, Throttle, set_aside
from cellward_cloud.storage.database import Database
from cellward_cloud.storage.schema import ChargingLink

POLL_S = 0.5
FIRST_RETRY_S, LONGEST_RETRY_S = 0.5, 30.0
MESSAGES_PER_S, BURST = 50.0, 2000.0  # a system that sends more than this is disconnected

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class LinkContext:
    """What the links need from the service."""

    database: Database
    clock: Callable[[], float]
    leads: Callable[[], bool]
    """Tells whether this process is the leader, which alone may send requests."""


class _Conversation:
    """The exchange on one connection: the boot, the system's status reports, and Cellward's lists of requests."""

    def __init__(self, link: "Link", connection: Connection) -> None:
        self._link, self._connection = link, connection
        self._database, self._clock = link.context.database, link.context.clock
        self._plugs, self._tracker = Plugs(link.depot, link.settings), RequestTracker(link.settings)
        self._awaited: str | None = connection.boot()
        """The ID of the message that is waiting for an answer."""
        self._asked_at = self._report_at = monotonic()
        self._sent: Requests | None = None
        self._booted = self._has_report = self.has_confirmed_list = False
        self._needs_instruction: bool | None = None
        """Whether requests carry `chargingInstruction`. None until a list has shown whether the system needs it."""
        self._check_list_at, self._rate = -math.inf, Throttle(MESSAGES_PER_S, BURST)

    def step(self) -> None:
        if (text := self._connection.receive(POLL_S)) is not None:
            if not self._rate.allows(None, monotonic()):
                raise LinkError("The charging system sends far more often than is normal.")
            try:
                self._take(Message.read(text))
            except BadMessageError as error:
                self._link.set_aside(Refusal(self._link.name, "malformed", str(error), _as_bytes(text)))
        if self._awaited and monotonic() > self._asked_at + ANSWER_WITHIN_S:
            raise LinkError(f"The charging system has not answered us in {ANSWER_WITHIN_S:.0f} s.")
        if monotonic() > self._report_at + UP_FOR_S:
            raise LinkError(f"The charging system has sent no status report for {UP_FOR_S:.0f} s.")
        if self._booted and self._has_report and not self._awaited and monotonic() >= self._check_list_at:
            self._send_list_if_changed()

    def _take(self, message: Message) -> None:
        if message.type == Type.REQUEST:
            self._take_report(self._connection.answer(message))
        elif message.id != self._awaited:
            return
        elif not self._booted:
            check_boot(message, self._link.settings.presystem_id)
            self._booted, self._awaited = True, None
        else:
            self._note_answer(message)
        self._check_list_at = -math.inf

    def _take_report(self, information: Information) -> None:
        if information.shares_our_id:
            raise LinkError(SHARED_ID)
        self._has_report, self._report_at, now = True, monotonic(), self._clock()
        with self._database.write(alone=False) as session:
            self._plugs.store(session, information, now)
            bookings = requests.wanted(session, self._link.depot, now)
        # A restarted system may have lost the list, so a request counts as dropped only once it has been sent again.
        if self._sent is not None and (changes := self._tracker.changes(bookings, information)):
            with self._database.write() as session:
                self._tracker.record(session, changes, now)

    def _note_answer(self, answer: Message) -> None:
        """Take the answer to a list. If the first list fails, it is sent again with `chargingInstruction`."""
        self._awaited = None
        if self._sent and self._needs_instruction is None and answer.type != Type.CONFIRMATION:
            self._needs_instruction = True
            self._send(self._sent)
            return
        if self._sent and self._needs_instruction is None:
            self._needs_instruction = False
        with self._database.write() as session:
            if answer.type == Type.CONFIRMATION:
                self.has_confirmed_list = True
                requests.note_confirmed(session, self._sent or {}, self._clock())
            elif not requests.note_refused(session, self._sent or {}, answer.error_text, self._clock()) and self._sent:
                raise LinkError(f"The charging system refuses our list of requests ({answer.error_text}).")

    def _send_list_if_changed(self) -> None:
        self._check_list_at = monotonic() + POLL_S
        with self._database.read() as session:
            wanted = requests.next_list(requests.wanted(session, self._link.depot, self._clock()), self._link.settings)
        if wanted != self._sent and self._link.context.leads():
            self._send(wanted)

    def _send(self, wanted: Requests) -> None:
        """Send the whole list of requests, which replaces the previous one.

        `chargingInstruction` is optional, and is sent only where it is needed, because one system ignores a change to a
        request that is marked `Normal`.
        """
        instruction = {"chargingInstruction": "Normal"} if self._needs_instruction else {}
        listed = [request | instruction for request in wanted.values()]
        message = Message.request(vdv463.REQUESTS, {"chargingRequestList": listed})
        self._awaited, self._asked_at, self._sent = self._connection.send(message), monotonic(), wanted

    def withdraw_all(self) -> None:
        if self._sent:
            self._send({})
            self._connection.receive(POLL_S)


def _as_bytes(text: str | bytes) -> bytes:
    return text.encode(errors="replace") if isinstance(text, str) else text


class Link:
    """A thread that connects to one depot's charging system, and reconnects after a growing pause."""

    def __init__(self, depot: str, settings: LinkSettings, context: LinkContext) -> None:
        self.depot, self.settings, self.context = depot, settings, context
        self.name = f"the charging system of {depot}"
        self._stopping, self._withdrawing, self._fault = Event(), False, ""
        self._set_aside_rate = Throttle(0.1, 5)
        self._thread = Thread(target=self._work, name=f"charging-{depot}")

    def start(self) -> None:
        self._thread.start()

    def stop(self, withdraw: bool = False) -> None:
        """End the link. Without `withdraw` the requests stay in force, for whichever process holds the link next."""
        self._withdrawing = withdraw
        self._stopping.set()
        self._thread.join()

    def _work(self) -> None:
        wait_s = 0.0
        while not self._stopping.wait(wait_s):
            began = monotonic()
            try:
                self._converse()
            except LinkError as error:
                if isinstance(error, OversizedError):
                    self.set_aside(Refusal(self.name, "oversized", str(error), b""))
                self._fail(str(error))
            except Exception as error:  # the database may be back in a moment
                log.exception("The link to %s has failed.", self.name)
                self._fail(f"The link has failed ({type(error).__name__}). The service's log says more.")
            was_stable = monotonic() - began > LONGEST_RETRY_S
            wait_s = FIRST_RETRY_S if was_stable else min(LONGEST_RETRY_S, max(FIRST_RETRY_S, 2 * wait_s))

    def _converse(self) -> None:
        with connected(self.settings, self.context.clock) as connection:
            conversation = _Conversation(self, connection)
            while not self._stopping.is_set():
                conversation.step()
                self._fault = "" if conversation.has_confirmed_list else self._fault
            if self._withdrawing:
                conversation.withdraw_all()

    def _fail(self, fault: str) -> None:
        if fault != self._fault:
            log.warning("The link to %s is down, and is tried again. %s", self.name, fault)
        self._fault = fault
        with suppress(SQLAlchemyError), self.context.database.write(alone=False) as session:
            session.execute(update(ChargingLink).where(ChargingLink.depot == self.depot).values(fault=fault))

    def set_aside(self, refusal: Refusal) -> None:
        if self._set_aside_rate.allows(refusal.kind, monotonic()):
            log.warning("A message from %s was set aside: %s", self.name, refusal.reason)
            with suppress(SQLAlchemyError), self.context.database.write(alone=False) as session:
                set_aside(session, [refusal], self.context.clock())
