"""A connection to the MQTT broker that reconnects by itself, and never queues in memory while it is down."""

import ipaddress
import logging
import re
import socket
import ssl
import sys
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion
from pydantic import Field, ValidationError, model_validator

from cellward.errors import CellwardError, explain
from cellward.files.settings import RelativePath, Strict

KEEPALIVE_S = 120
RECONNECT_S = (1, 60)
MAX_QUEUED_MESSAGES = 1000
NO_CHECK_TIME = 0x200000  # OpenSSL's X509_V_FLAG_NO_CHECK_TIME, which Python does not name

log = logging.getLogger(__name__)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


class Tls(Strict):
    """The files for mutual TLS with the broker, all from one enrolment."""

    ca: RelativePath
    """The file with the certificate of the authority that signed the broker's certificate."""
    certificate: RelativePath
    """The file with this client's own certificate."""
    key: RelativePath
    """The file with this client's private key."""

    def load(self, context: ssl.SSLContext, certificate: Path | None = None) -> None:
        """Load the files into a TLS context, optionally with another `certificate` for the same key."""
        certificate = certificate or self.certificate
        try:
            context.load_verify_locations(self.ca)
            context.load_cert_chain(certificate, self.key)
        except OSError as error:
            raise CellwardError(
                f"{self.ca}, {certificate} and {self.key} cannot be used ({reason_of(error)}). "
                "Check that they are there, readable, and from one enrolment."
            ) from None


def reason_of(error: BaseException) -> str:
    """Why a connection failed, in words for a user."""
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not accepted: {error.verify_message}"
    return re.sub(r" \(_ssl\.c:\d+\)", "", str(getattr(error, "strerror", None) or error))


def _check_dates(context: ssl.SSLContext, checks: bool) -> None:
    """Turn the check of a certificate's validity dates on or off."""
    context.verify_flags = ssl.VerifyFlags(context.verify_flags & ~NO_CHECK_TIME | NO_CHECK_TIME * (not checks))


class Broker(Strict):
    """The MQTT broker to connect to."""

    host: str = Field("127.0.0.1", min_length=1)
    """The broker's host name or IP address."""
    port: int = Field(1883, ge=1, le=65535)
    """The broker's TCP port."""
    tls: Tls | None = None
    """The files `ca`, `certificate` and `key`, for mutual TLS."""
    allow_plain: bool = False
    """Allow MQTT without TLS to a host other than loopback. Use it only on a network that you trust."""

    @model_validator(mode="after")
    def _protected(self) -> Self:
        if not (self.tls or self.allow_plain or is_loopback(self.host)):
            raise ValueError(
                f"anyone on the way to {self.host} could book a discharge over plain MQTT. "
                "Give [broker.tls] in the configuration, or allow_plain = true on a network that you trust"
            )
        return self

    @classmethod
    def parse(cls, address: str, **more: object) -> Self:
        host, _, port = address.partition(":")
        try:
            return cls.model_validate({"host": host} | ({"port": port} if port else {}) | more)
        except ValidationError as error:
            raise CellwardError(f'The broker "{address}" (HOST:PORT): {explain(error)}.') from None

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"

    def require_reachable(self, checks_dates: bool = True) -> None:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        _check_dates(context, checks_dates)
        if self.tls:
            self.tls.load(context)
        try:
            with socket.create_connection((self.host, self.port), timeout=5) as connection:
                if self.tls:
                    context.wrap_socket(connection, server_hostname=self.host).close()
        except OSError as error:
            cure = (
                "Check the certificates and the clock."
                if isinstance(error, ssl.SSLError)
                else "Start it, or check its address."
            )
            raise CellwardError(f"The MQTT broker at {self} cannot be reached ({reason_of(error)}). {cure}") from None


class _LastError(logging.Handler):
    """Keeps the reason why a connection broke, which paho gives only to its logger."""

    text: str | None = None

    def emit(self, record: logging.LogRecord) -> None:
        cause = record.args[0] if isinstance(record.args, tuple) and record.args else None
        self.text = reason_of(cause) if isinstance(cause, OSError) else self.text


class Link:
    """A connection to the broker, subscribed to `topics`, that keeps trying until it is closed.

    `on_message` and `on_connect` are called on the network thread. Each new cause of failure is logged once.
    """

    def __init__(
        self,
        broker: Broker,
        topics: Sequence[str],
        on_message: Callable[[str, bytes], None] = lambda *_: None,
        on_connect: Callable[[], None] = lambda: None,
        set_up: Callable[[Client], None] = lambda _: None,
    ) -> None:
        self._broker, self._topics, self._on_connect = broker, topics, on_connect
        self.ready = self._closing = False
        self.fault: str | None = None
        self.checks_dates = True
        """Whether the dates of the broker's certificate are checked. A gateway must connect to learn the time."""
        self._refusal: str | None = None
        self._logged_faults: set[str] = set()
        self._last_error, self._errors = _LastError(), logging.Logger("paho", logging.ERROR)
        self._errors.addHandler(self._last_error)
        # Whoever knows a client's ID can throw it off the broker, so it is a secret of this process.
        client = self._client = Client(CallbackAPIVersion.VERSION2, uuid.uuid4().hex[:23])
        self._tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        self._certificates = [broker.tls.certificate] if broker.tls else []
        if broker.tls:
            client.tls_set_context(self._tls)
        set_up(client)
        client.reconnect_delay_set(*RECONNECT_S)
        client.max_queued_messages_set(MAX_QUEUED_MESSAGES)
        client.on_pre_connect, client.on_connect, client.on_subscribe = (
            self._prepare,
            self._connected,
            self._on_subscribe_reply,
        )
        client.on_connect_fail, client.on_disconnect = self._not_connected, self._disconnected

        def received(_client: Client, _data: Any, message: MQTTMessage) -> None:
            on_message(message.topic, bytes(message.payload))

        client.on_message = received

    def start(self) -> None:
        self._client.connect_async(self._broker.host, self._broker.port, KEEPALIVE_S)
        self._client.loop_start()

    def prefer_certificate(self, path: Path) -> None:
        """Use a renewed certificate from the next connection on. Raises CellwardError if it is not for our key."""
        if tls := self._broker.tls:
            tls.load(ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), path)
            self._certificates = [path, tls.certificate]

    def _prepare(self, client: Client, _data: Any) -> None:
        """Load the TLS files before each attempt to connect, so that corrected files need no restart."""
        self._refusal = self._last_error.text = None
        client.enable_logger(self._errors)
        if tls := self._broker.tls:
            _check_dates(self._tls, self.checks_dates)
            try:
                tls.load(self._tls, self._certificates[0])
            except CellwardError as error:
                self._refusal = str(error).rstrip(".")

    def _connected(self, client: Client, _data: Any, _flags: Any, reason: Any, _properties: Any) -> None:
        if reason.is_failure:
            self._refusal = f"it refuses us ({reason})"
        elif self._topics:
            client.subscribe([(topic, 1) for topic in self._topics])
        else:
            self._subscribed()

    def _on_subscribe_reply(
        self, client: Client, _data: Any, _id: int, reasons: Sequence[Any], _properties: Any
    ) -> None:
        if not (refused := [topic for topic, reason in zip(self._topics, reasons, strict=False) if reason.is_failure]):
            return self._subscribed()
        self._refusal = f"it refuses our subscription to {', '.join(refused)}. Check its access rules"
        client.reconnect_delay_set(RECONNECT_S[1], RECONNECT_S[1])
        with suppress(OSError):
            if isinstance(connection := client.socket(), socket.socket):
                socket.socket.shutdown(connection, socket.SHUT_RDWR)  # `disconnect` would end the retries too
        return None

    def _subscribed(self) -> None:
        log.info("Connected to the MQTT broker at %s.", self._broker)
        self._client.reconnect_delay_set(*RECONNECT_S)
        self._client.disable_logger()  # it costs time for every message
        self.fault, self.ready, self._logged_faults = None, True, set()
        self._on_connect()

    def _not_connected(self, *_: Any) -> None:
        """Record a failed attempt. paho calls this while it handles the exception, but does not pass that on."""
        self._lost(reason_of(sys.exception() or OSError("it cannot be reached")))

    def _disconnected(self, *_: Any) -> None:
        hint = "; our certificate may be expired or revoked" * bool(self._broker.tls and not self.ready)
        self._lost(self._last_error.text or f"the connection was closed{hint}")

    def _lost(self, cause: str) -> None:
        was_ready, self.ready, self.fault = self.ready, False, self._refusal or cause
        if not was_ready:
            self._certificates.reverse()  # a renewed certificate that the broker refuses must not lock us out
        if self.fault not in self._logged_faults and not self._closing:
            self._logged_faults.add(self.fault)
            log.warning(
                "The MQTT broker at %s cannot be used: %s. Nothing is lost; trying on.", self._broker, self.fault
            )

    def publish(self, topic: str, payload: str | bytes, retain: bool = False) -> bool:
        """Send a message, and return whether it was sent.

        Only retained messages use QoS 1. Events need no receipt from the broker, since the cloud acknowledges them
        itself.
        """
        return self.ready and self._client.publish(topic, payload, int(retain), retain).rc == 0

    def close(self) -> None:
        self._closing = True
        self._client.disconnect()
        self._client.loop_stop()
