"""A connection to the broker that comes back by itself, and never queues in memory while it is down."""

import logging
import socket
from collections.abc import Callable, Sequence
from typing import Any, Self

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion
from pydantic import Field

from cellward.errors import CellwardError
from cellward.files.settings import Strict

KEEPALIVE_S = 60
RECONNECT_S = (1, 60)
MAX_QUEUED_MESSAGES = 1000

log = logging.getLogger(__name__)


class Broker(Strict):
    host: str = Field("127.0.0.1", min_length=1)
    port: int = Field(1883, ge=1, le=65535)

    @classmethod
    def parse(cls, address: str) -> Self:
        host, _, port = address.partition(":")
        try:
            return cls(host=host, port=int(port or 1883))
        except ValueError:
            raise CellwardError(f'"{address}" is not a broker\'s address. Write it as HOST:PORT.') from None

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"

    def require_reachable(self) -> None:
        try:
            socket.create_connection((self.host, self.port), timeout=5).close()
        except OSError as error:
            raise CellwardError(
                f"The MQTT broker at {self} cannot be reached ({error.strerror or error}). "
                "Start it, or check its address."
            ) from None


class Link:
    """`on_message` and `on_connect` are called on the network thread."""

    def __init__(
        self,
        broker: Broker,
        client_id: str,
        topics: Sequence[str],
        on_message: Callable[[str, bytes], None],
        on_connect: Callable[[], None] = lambda: None,
    ) -> None:
        self._broker, self._topics, self._on_connect = broker, topics, on_connect
        self._warned = self.ready = False
        client = self._client = Client(CallbackAPIVersion.VERSION2, client_id)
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

    def _connected(self, client: Client, _data: Any, _flags: Any, reason: Any, _properties: Any) -> None:
        if not reason.is_failure:
            client.subscribe([(topic, 1) for topic in self._topics])

    def _subscribed(self, *_: Any) -> None:
        log.info("Connected to the MQTT broker at %s.", self._broker)
        self._warned, self.ready = False, True
        self._on_connect()

    def _lost(self, *_: Any) -> None:
        self.ready = False
        if not self._warned:
            self._warned = True
            log.warning("The MQTT broker at %s cannot be reached. Nothing is lost; trying on.", self._broker)

    def publish(self, topic: str, payload: str, retain: bool = False) -> bool:
        """False if it was not sent. Only retained state needs the broker's receipt: events get the cloud's."""
        return self.ready and self._client.publish(topic, payload, int(retain), retain).rc == 0

    def close(self) -> None:
        self._warned = True
        self._client.disconnect()
        self._client.loop_stop()
