"""Feeds a CAN recording to the battery monitor, as a live agent would have received it."""

import math
from collections.abc import Iterator
from pathlib import Path

from cellward.errors import CellwardError
from cellward_edge.battery.feed import PackState
from cellward_edge.battery.monitor import Monitor
from cellward_edge.bus.decoder import Decoder
from cellward_edge.bus.readings import Readings
from cellward_edge.bus.recordings import Recording
from cellward_edge.bus.routes import Key, dbc_warnings
from cellward_edge.profile import Profile

ROWS_PER_GAP = 3600


class _Channels:
    """Detects two channels that use one ID for different things. A frame that a gateway mirrors is no clash."""

    def __init__(self) -> None:
        self._last: dict[Key, tuple[object, float]] = {}
        self._readings, self._contradictions, self._clashing = 0, 0, set[object]()

    def hear(self, channel: object, values: list[tuple[Key, float]]) -> None:
        for key, value in values:
            if key[0] in ("current_a", "voltage_v"):
                other, its_value = self._last.get(key, (channel, value))
                self._last[key], self._readings = (channel, value), self._readings + 1
                if other != channel and not math.isclose(value, its_value, rel_tol=0.1, abs_tol=5.0):
                    self._contradictions, self._clashing = self._contradictions + 1, self._clashing | {other, channel}

    @property
    def clash(self) -> str | None:
        if self._contradictions <= max(3, self._readings / 20):
            return None
        names = " and ".join(sorted(map(str, self._clashing)))
        return (
            f"the channels {names} give different values for the battery. Name its own as log_channel in the profile."
        )


class Playback:
    def __init__(self, path: Path, profile: Profile) -> None:
        self.profile, self.recording = profile, Recording(path)
        self.decoder = Decoder(profile, recorded=True)
        self.duration_s = 0.0
        self.heard: set[str] = set()

    def values(self) -> Iterator[tuple[float, list[tuple[Key, float]]]]:
        """The values of each mapped frame, with the seconds since the recording began."""
        decode, channels = self.decoder.decode, _Channels()
        for self.duration_s, frame in self.recording.timed():  # noqa: B020
            if found := decode(frame):
                self.heard.update([key[0] for key, _ in found])
                channels.hear(frame.channel, found)
                yield self.duration_s, found
        if clash := self.decoder.senders.clash or channels.clash:
            raise CellwardError(f"{self.recording.path}: {clash}")
        for name in ("current_a", "voltage_v"):
            if name not in self.heard:
                raise CellwardError(
                    f"{self.recording.path}: no frame gives {self.profile.signals[name].signal} ({name}). "
                    "Check that the recording is of the battery's bus, and the profile's log_channel."
                )

    def monitor(self, initial_soc: float | None) -> Monitor:
        count = self.profile.pack.count
        pack_states = [PackState() for _ in range(count)]
        readings = Readings(count, self.decoder.periods_s)
        return Monitor(self.profile, self.profile.pack.load(), readings, pack_states, initial_soc)

    def seconds(self, monitor: Monitor) -> Iterator[float]:
        """Step the monitor, and yield the end of each second. A long data gap is one step after its first hour."""
        second, heard = 1, list[tuple[Key, float]]()

        def tick(dt_s: float) -> float:
            monitor.readings.take(dt_s, heard)
            monitor.step(dt_s)
            heard.clear()
            return second

        for time_s, found in self.values():
            first = second
            while time_s >= second:
                dt_s = 1 if second - first < ROWS_PER_GAP else int(time_s) - second + 1
                second += dt_s - 1
                yield tick(dt_s)
                second += 1
            heard += found
        if heard:
            yield tick(1)

    def warnings(self) -> list[str]:
        path, unheard = self.recording.path, sorted(self.profile.quantities - self.heard)
        notes = [f"{path}: no usable value for {', '.join(unheard)}."] if unheard else []
        notes += [f"{path}: {note}" for note in self.decoder.senders.notes]
        notes += dbc_warnings(self.profile)
        if self.recording.skipped_lines or self.decoder.rejected:
            notes.append(
                f"{path}: skipped {self.recording.skipped_lines} bad lines and {self.decoder.rejected} bad frames."
            )
        return notes
