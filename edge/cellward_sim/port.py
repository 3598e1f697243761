"""The vehicle's side of cellward.dbc: frames with a counter and a checksum, and commands that time out."""

from collections import Counter
from collections.abc import Iterable
from functools import cache

import can
import cantools
from cantools.database.can import Database

from cellward.bus import COUNTER_STEPS, OWN_DBC, checksum
from cellward_sim.spec import Defects

DEAD_MAN_S = 2.0  # a received message times out this long after its last valid frame
FLICKER_V = 0.001

Signals = dict[str, float]


@cache
def own_database() -> Database:
    database = cantools.database.load_file(OWN_DBC)
    assert isinstance(database, Database)
    return database


class Port:
    """The vehicle's CAN interface. In a step longer than a message's period, one frame stands for all of the step's."""

    def __init__(self) -> None:
        self._database = own_database()
        self._sent: Counter[str] = Counter()
        self._last: dict[str, float] = {}
        self._received: dict[str, Signals] = {}
        self._counters: dict[str, float] = {}
        self._age_s: dict[str, float] = {}

    def receive(self, frames: Iterable[can.Message], dt_s: float) -> None:
        """Decode the frames that have a valid checksum and a new counter, and accept them."""
        arrived = {}
        for frame in frames:
            if len(frame.data) != 8 or frame.data[-1] != checksum(frame.arbitration_id, frame.data):
                continue
            try:
                message = self._database.get_message_by_frame_id(frame.arbitration_id)
            except KeyError:
                continue
            signals: Signals = message.decode_simple(bytes(frame.data), decode_choices=False)  # type: ignore[assignment]
            if signals["Counter"] != self._counters.get(message.name):
                self._counters[message.name] = signals["Counter"]
                arrived[message.name] = signals
        self.accept(arrived, dt_s)

    def accept(self, arrived: dict[str, Signals], dt_s: float) -> None:
        """Store the messages that arrived since the last step, and drop those that would time out within `dt_s`."""
        self._age_s = {name: age_s + dt_s for name, age_s in self._age_s.items()}
        self._age_s |= dict.fromkeys(arrived, min(dt_s, 1.0))
        self._received |= arrived
        self._received = {name: signals for name, signals in self._received.items() if self._age_s[name] <= DEAD_MAN_S}

    def fresh(self, name: str) -> Signals | None:
        """Return the signals of a received message, unless it has timed out."""
        return self._received.get(name)

    def frame(self, name: str, signals: Signals, defects: Defects, time_s: float) -> can.Message:
        """Encode a message with its counter and checksum. Stuck signals keep their last value."""
        message = self._database.get_message_by_name(name)
        self._sent[name] += 1
        values: Signals = {"Counter": self._sent[name] % COUNTER_STEPS, "Checksum": 0}
        for signal in message.signals:
            if signal.name in signals:
                key = f"{name}.{signal.name}"
                if key not in defects.stuck_signals or key not in self._last:
                    self._last[key] = min(max(signals[signal.name], signal.minimum or 0), signal.maximum or 0)
                values[signal.name] = self._last[key]
                if defects.flickers and key in defects.stuck_signals and signal.name.startswith("VoltageM"):
                    values[signal.name] += FLICKER_V * (self._sent[name] % 2)
        data = bytearray(message.encode(values, strict=False))
        data[-1] = checksum(message.frame_id, data)
        return can.Message(timestamp=time_s, arbitration_id=message.frame_id, data=data, is_extended_id=False)
