"""One WebSocket to a charging system, from its handshake to our boot, and a test that goes no further."""

import asyncio
import ssl
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import ConnectionClosed, InvalidStatus, WebSocketException
from websockets.frames import Close, CloseCode
from websockets.headers import build_authorization_basic
from websockets.typing import Subprotocol

from cellward.errors import CellwardError
from cellward_cloud.charging import vdv463
from cellward_cloud.charging.vdv463 import BadMessageError, Information, Message, Type
from cellward_cloud.fleet.charging_links import LinkSettings

MAX_MESSAGE_BYTES = 16_000_000  # some 20,000 charging points
CONNECT_WITHIN_S, ANSWER_WITHIN_S, INFORMED_WITHIN_S = 10.0, 30.0, 40.0
CLOSE_CODES = {  # of one system; the standard defines none
    4000: "Another connection with our presystem ID may have replaced ours.",
    4004: "We may have sent too often.",
    4005: "Its operator may have switched our access off.",
}
SHARED_ID = "Another system uses our presystem ID, and our list would delete its requests. Choose an ID of our own."


class LinkError(CellwardError):
    pass


class OversizedError(LinkError):
    pass


class Connection:
    """It drives the library's asyncio client from the caller's thread.

    The threaded client reads and writes one TLS socket from two threads, which OpenSSL does not allow. It lost about
    one handshake in thirty.
    """

    def __init__(
        self, runner: asyncio.Runner, socket: ClientConnection, presystem_id: str, clock: Callable[[], float]
    ) -> None:
        self._run, self._socket, self._presystem_id, self._clock = runner.run, socket, presystem_id, clock

    def send(self, message: Message) -> str:
        text = message.written(self._presystem_id, self._clock())
        self._run(asyncio.wait_for(self._socket.send(text), ANSWER_WITHIN_S))
        return message.id

    def receive(self, within_s: float) -> str | bytes | None:
        try:
            return self._run(asyncio.wait_for(self._socket.recv(), within_s))
        except TimeoutError:
            return None

    def answer(self, request: Message) -> Information:
        """Every request gets an answer, or the system would repeat it and then hang up."""
        try:
            if request.action != vdv463.INFORMATION:
                raise BadMessageError(f"The action {request.action!r} is not known.")
            information = Information.read(request.payload, self._presystem_id)
        except BadMessageError as error:
            self.send(request._replace(type=Type.ERROR, payload={"message": str(error)}))
            raise
        self.send(request._replace(type=Type.CONFIRMATION, payload={}))
        return information

    def boot(self) -> str:
        return self.send(Message.request(vdv463.BOOT, {"presystem": vdv463.SOURCE}))


def check_boot(answer: Message, presystem_id: str) -> None:
    if (
        answer.type != Type.CONFIRMATION
        or not isinstance(answer.payload, dict)
        or answer.payload.get("status") != "Accepted"
    ):
        said = f" ({answer.error_text})" if answer.type == Type.ERROR else ""
        raise LinkError(f"It rejects the presystem ID {presystem_id}{said}. Have its operator allow that ID.")


def _cause(error: Exception) -> LinkError:
    match error:
        case ConnectionClosed(sent=sent) if sent and sent.code == CloseCode.MESSAGE_TOO_BIG:
            return OversizedError(f"It sent a message of over {MAX_MESSAGE_BYTES:,} bytes.")
        case ConnectionClosed(rcvd=Close(code=code, reason=reason)) if reason or code in CLOSE_CODES:
            why = " ".join(
                filter(None, (vdv463.printable(reason).rstrip(".") + "." * bool(reason), CLOSE_CODES.get(code)))
            )
            return LinkError(f"It closed the connection ({code}): {why}")
        case ConnectionClosed():
            return LinkError("The connection was closed.")
        case InvalidStatus(response=response) if response.status_code in (401, 403):
            return LinkError(
                f"It refuses us ({response.status_code}). Check the user, the password and the address. "
                "Some systems want the presystem ID as the user."
            )
        case ssl.SSLCertVerificationError():
            return LinkError(
                f"Its certificate is not trusted ({error.verify_message}). Give the authority that signed it."
            )
        case WebSocketException():
            return LinkError(f"It does not answer as a VDV 463 server ({error}). Check the address and its path.")
    return LinkError(f"It cannot be reached ({getattr(error, 'strerror', None) or error}). Check the address.")


class _Direct(connect):
    def process_redirect(self, exc: Exception) -> Exception:
        """Follow none, since the password would go along."""
        return exc


async def _open(settings: LinkSettings) -> ClientConnection:
    tls = ssl.create_default_context(cadata=settings.ca) if settings.url.lower().startswith("wss:") else None
    login = (
        {"Authorization": build_authorization_basic(settings.user, settings.password or "")} if settings.user else {}
    )
    return await _Direct(
        settings.url,
        ssl=tls,
        subprotocols=[Subprotocol(vdv463.SUBPROTOCOL)],
        additional_headers=login,
        proxy=None,
        open_timeout=CONNECT_WITHIN_S,
        close_timeout=2,
        max_size=MAX_MESSAGE_BYTES,
        max_queue=4,
    )


@contextmanager
def connected(settings: LinkSettings, clock: Callable[[], float]) -> Iterator[Connection]:
    """Whatever ends the connection comes out as a `LinkError` that says why."""
    try:
        with asyncio.Runner() as runner:
            socket = runner.run(_open(settings))
            try:
                yield Connection(runner, socket, settings.presystem_id, clock)
            finally:
                runner.run(socket.close())
    except (OSError, WebSocketException, UnicodeError) as error:
        raise _cause(error) from None


def probe(settings: LinkSettings, vehicles: list[str], clock: Callable[[], float]) -> str:
    """Log in and listen to one report. It sends no list, so nothing that is booked changes."""
    with connected(settings, clock) as connection:
        boot_id, information = connection.boot(), None
        deadline, accepted = time.monotonic() + INFORMED_WITHIN_S, False
        while not (accepted and information) and (text := connection.receive(deadline - time.monotonic())):
            with suppress(BadMessageError):  # as the running link sets it aside
                if (message := Message.read(text)).type == Type.REQUEST:
                    information = connection.answer(message)
                elif message.id == boot_id:
                    check_boot(message, settings.presystem_id)
                    accepted = True
            if time.monotonic() > deadline:
                break
    if not accepted:
        raise LinkError(f"It is connected, but has not answered our boot in {INFORMED_WITHIN_S:.0f} s.")
    if information is None:
        return f"The login works. It sent no report in {INFORMED_WITHIN_S:.0f} s; some systems take ten minutes."
    if information.shares_our_id:
        raise LinkError(SHARED_ID)
    count = len(information.plugged)
    unknown = sorted(information.plugged.keys() - set(map(settings.their_id, vehicles)))
    said = f"The link works. Vehicles plugged in: {count}, of which {count - len(unknown)} are ours."
    if unknown:
        said += f" Not known here: {', '.join(unknown[:10])}{', …' * (len(unknown) > 10)}. Map their IDs."
    if typos := sorted(settings.vehicle_ids.keys() - set(vehicles)):
        said += f" Mapped, but no vehicle of this depot: {', '.join(typos[:10])}."
    return said
