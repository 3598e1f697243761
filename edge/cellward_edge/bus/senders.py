"""Chooses whose value is read, where several J1939 control units send one quantity and the profile names none."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from cellward_edge.bus.routes import Key
from cellward_edge.profile import PACK_SIGNALS

GONE_AFTER_S = 10.0  # another sender takes over once the chosen one has sent nothing for this long
ALL_HEARD_AFTER_S = 1.5  # every unit sends its odometer once a second


@dataclass(slots=True)
class _Choice:
    source: int
    first_at: float
    heard_at: dict[int, float] = field(default_factory=dict)
    settled: bool = False


class Senders:
    """Prefers the lowest address. A unit that sends only "not available" never gets here, and so is no sender."""

    def __init__(self) -> None:
        self._choices: dict[Key, _Choice] = {}
        self._clashing: dict[str, set[int]] = {}
        """The senders of each battery signal that has several. Then no battery is read until the profile says which."""

    def admits(self, key: Key, source: int, at: float) -> bool:
        """Whether this sender's value of the quantity is to be read."""
        if (choice := self._choices.get(key)) is None:
            choice = self._choices[key] = _Choice(source, at)
        choice.heard_at[source], name = at, key[0]
        if name in PACK_SIGNALS:
            if len(choice.heard_at) > 1:
                self._clashing[name] = set(choice.heard_at)
            return not self._clashing
        if name == "odometer_km":  # odometers differ, so a change of sender would pass for a journey
            choice.settled = choice.settled or abs(at - choice.first_at) >= ALL_HEARD_AFTER_S
            choice.source = choice.source if choice.settled else min(choice.heard_at)
            return choice.settled and source == choice.source
        if source < choice.source or abs(at - choice.heard_at[choice.source]) > GONE_AFTER_S:
            choice.source = source
        return source == choice.source

    @property
    def clash(self) -> str | None:
        """The message for the user if several batteries send where the profile expects one."""
        if not self._clashing:
            return None
        sources = {source for rivals in self._clashing.values() for source in rivals}
        return (
            f"{listed(sources)} each send the battery's {next(iter(self._clashing))}. If each is a pack, give "
            f"count = {len(sources)} in [pack] and battery = [{listed(sources)}] in [j1939]. Otherwise list there "
            "only the source to read."
        )

    @property
    def notes(self) -> list[str]:
        """A note on each other quantity that has several senders."""
        return [
            f"{name} is sent by {listed(choice.heard_at)}, and read from {listed([choice.source])}. "
            f"To choose another, give signals.{name} a source."
            for (name, _), choice in self._choices.items()
            if len(choice.heard_at) > 1 and name not in PACK_SIGNALS
        ]


def listed(sources: Iterable[int]) -> str:
    return ", ".join(f"0x{source:02X}" for source in sorted(sources))
