"""A connection to the broker that comes back by itself, and never queues in memory while it is down."""

import ipaddress
import logging
import socket
import ssl
import uuid
from collections.abc import Callable, Sequence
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

log = logging.getLogger(__name__)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


class Tls(Strict):
    ca: RelativePath
    certificate: RelativePath
    key: RelativePath

    def context(self) -> ssl.SSLContext:
        try:
            context = ssl.create_default_context(cafile=self.ca)
            context.load_cert_chain(self.certificate, self.key)
        except OSError as error:
            raise CellwardError(
                f"{self.ca}, {self.certificate} and {self.key} cannot be used ({error.strerror}). "
                "Check that they are there, readable, and from one enrolment."
            ) from None
        return context


class Broker(Strict):
    host: str = Field("127.0.0.1", min_length=1)
    port: int = Field(1883, ge=1, le=65535)
    tls: Tls | None = None
    allow_plain: bool = False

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

    def require_reachable(self) -> None:
        context = self.tls.context() if self.tls else None
        try:
            with socket.create_connection((self.host, self.port), timeout=5) as connection:
                if context:
                    context.wrap_socket(connection, server_hostname=self.host).close()
        except OSError as error:
            cure = (
                "Check the certificates and the clock."
                if isinstance(error, ssl.SSLError)
                else "Start it, or check its address."
            )
            raise CellwardError(
                f"The MQTT broker at {self} cannot be reached ({error.strerror or error}). {cure}"
            ) from None


class Link:
    """`on_message` and `on_connect` are called on the network thread."""

    def __init__(
        self,
        broker: Broker,
        topics: Sequence[str],
        on_message: Callable[[str, bytes], None] = lambda *_: None,
        on_connect: Callable[[], None] = lambda: None,
    ) -> None:
        self._broker, self._topics, self._on_connect = broker, topics, on_connect
        self._warned = self.ready = False
        # Whoever knows a client's ID can throw it off the broker, so it is a secret of this process.
        client = self._client = Client(CallbackAPIVersion.VERSION2, uuid.uuid4().hex[:23])
        self._tls = broker.tls.context() if broker.tls else None
        self._certificates = [broker.tls.certificate] if broker.tls else []
        if self._tls:
            client.tls_set_context(self._tls)
        client.reconnect_delay_set(*RECONNECT_S)
        client.max_queued_messages_set(MAX_QUEUED_MESSAGES)
        client.on_connect, client.on_subscribe = self._connected, self._subscribed
        client.on_connect_fail = client.on_disconnect = self._lost

        def received(_client: Client, _data: Any, message: MQTTMessage) -> None:
            on_message(message.topic, bytes(message.payload))

        client.on_message = received

    def start(self) -> None:
        self._client.connect_async(self._broker.host, self._broker.port, KEEPALIVE_S)
        self._client.loop_start()

    def prefer_certificate(self, path: Path) -> None:
        """A renewed one for the same key, from the next connection on. Raises OSError if it is not that."""
        if self._tls and (tls := self._broker.tls):
            ssl.create_default_context(cafile=tls.ca).load_cert_chain(path, tls.key)
            self._certificates = [path, tls.certificate]
            self._tls.load_cert_chain(path, tls.key)

    def _connected(self, client: Client, _data: Any, _flags: Any, reason: Any, _properties: Any) -> None:
        if reason.is_failure:
            return
        if self._topics:
            client.subscribe([(topic, 1) for topic in self._topics])
        else:
            self._subscribed()

    def _subscribed(self, *_: Any) -> None:
        log.info("Connected to the MQTT broker at %s.", self._broker)
        self._warned, self.ready = False, True
        self._on_connect()

    def _lost(self, *_: Any) -> None:
        was_ready, self.ready = self.ready, False
        if not was_ready and len(self._certificates) > 1 and self._tls and self._broker.tls:
            self._certificates.reverse()  # a renewed certificate that the broker refuses must not lock us out
            try:
                self._tls.load_cert_chain(self._certificates[0], self._broker.tls.key)
            except OSError as error:
                log.warning("%s cannot be used: %s.", self._certificates[0], error)
        if not self._warned:
            self._warned = True
            log.warning(
                "The MQTT broker at %s cannot be reached, or refuses us. Nothing is lost; trying on.", self._broker
            )

    def publish(self, topic: str, payload: str | bytes, retain: bool = False) -> bool:
        """False if it was not sent. Only retained state needs the broker's receipt: events get the cloud's."""
        return self.ready and self._client.publish(topic, payload, int(retain), retain).rc == 0

    def close(self) -> None:
        self._warned = True
        self._client.disconnect()
        self._client.loop_stop()
