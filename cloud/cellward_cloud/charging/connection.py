"""One WebSocket connection to a charging system, and a test of the link that requests no charge."""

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
# The standard defines no close codes. These are the ones that one vendor's system uses.
CLOSE_CODES = {  # of one system; the standard defines none
    4000: "Another connection with our presystem ID may have replaced ours.",
    4004: "We may have sent too often.",
    4005: "Its operator may have switched our access off.",
}
SHARED_ID = "Another system uses our presystem ID, and our list would delete its requests. Choose an ID of our own."


class LinkError(CellwardError):
    """The link has failed, for a reason that an admin can be shown."""


class OversizedError(LinkError):
    """The charging system has sent a message that is too large to receive."""


class Connection:
    """A blocking connection, which drives the library's asyncio client from the caller's thread.

    The library's threaded client reads and writes one TLS socket from two threads, which OpenSSL does not allow. It
    lost about one handshake in thirty.
    """

    def __init__(
        self, runner: asyncio.Runner, socket: ClientConnection, presystem_id: str, clock: Callable[[], float]
    ) -> None:
        self._run, self._socket, self._presystem_id, self._clock = runner.run, socket, presystem_id, clock

    def send(self, message: Message) -> str:
        """Send a message, and return its ID."""
        text = message.written(self._presystem_id, self._clock())
        self._run(asyncio.wait_for(self._socket.send(text), ANSWER_WITHIN_S))
        return message.id

    def receive(self, within_s: float) -> str | bytes | None:
        try:
            return self._run(asyncio.wait_for(self._socket.recv(), within_s))
        except TimeoutError:
            return None

    def answer(self, request: Message) -> Information:
        """Read and confirm a status report.

        Any other request is answered with an error, since the system would repeat an unanswered one and then hang up.
        """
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
        """Send the BootNotification that opens a VDV 463 session, and return its ID."""
        return self.send(Message.request(vdv463.BOOT, {"presystem": vdv463.SOURCE}))


def check_boot(answer: Message, presystem_id: str) -> None:
    if (
        answer.type != Type.CONFIRMATION
        or not isinstance(answer.payload, dict)
        or answer.payload.get("status") != "Accepted"
    ):
        said = f" ({answer.error_text})" if answer.type == Type.ERROR else ""
        raise LinkError(
            f"The charging system rejects the presystem ID {presystem_id}{said}. Have its operator allow that ID."
        )


def _cause(error: Exception) -> LinkError:
    match error:
        case ConnectionClosed(sent=sent) if sent and sent.code == CloseCode.MESSAGE_TOO_BIG:
            return OversizedError(f"The charging system sent a message of over {MAX_MESSAGE_BYTES:,} bytes.")
        case ConnectionClosed(rcvd=Close(code=code, reason=reason)) if reason or code in CLOSE_CODES:
            why = " ".join(
                filter(None, (vdv463.printable(reason).rstrip(".") + "." * bool(reason), CLOSE_CODES.get(code)))
            )
            return LinkError(f"The charging system closed the connection ({code}): {why}")
        case ConnectionClosed():
            return LinkError("The connection was closed.")
        case InvalidStatus(response=response) if response.status_code in (401, 403):
            return LinkError(
                f"The charging system refuses the login ({response.status_code}). "
                "Check the user, the password and the address. Some systems want the presystem ID as the user."
            )
        case ssl.SSLCertVerificationError():
            return LinkError(
                f"The charging system's certificate is not trusted ({error.verify_message}). "
                "Give the authority that signed it."
            )
        case WebSocketException():
            return LinkError(
                f"The server does not answer as a VDV 463 server ({error}). Check the address and its path."
            )
    cause = getattr(error, "strerror", None) or error
    return LinkError(f"The charging system cannot be reached ({cause}). Check the address.")


class _Direct(connect):
    def process_redirect(self, exc: Exception) -> Exception:
        """Follow no redirect, since the password would be sent along."""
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
    """Connect to a charging system. Any failure of the connection is raised as a `LinkError` that says why."""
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
    """Test a link: log in, read one status report, and describe the result. No request is sent or changed."""
    with connected(settings, clock) as connection:
        boot_id, information = connection.boot(), None
        deadline, accepted = time.monotonic() + INFORMED_WITHIN_S, False
        while not (accepted and information) and (text := connection.receive(deadline - time.monotonic())):
            with suppress(BadMessageError):  # a running link would skip it too
                if (message := Message.read(text)).type == Type.REQUEST:
                    information = connection.answer(message)
                elif message.id == boot_id:
                    check_boot(message, settings.presystem_id)
                    accepted = True
            if time.monotonic() > deadline:
                break
    if not accepted:
        raise LinkError(f"The charging system has not answered our BootNotification in {INFORMED_WITHIN_S:.0f} s.")
    if information is None:
        return f"The login works. No report came in {INFORMED_WITHIN_S:.0f} s; some systems take ten minutes."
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
