"""The time of day on a gateway that may start without it."""

import ctypes
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

CLOUD_WITHIN_S = 10.0  # a smaller difference from the cloud's time may be the mobile network's delay
DATES_WITHIN_S = 3600.0  # the clock error up to which the dates of certificates are checked
STEP_S = 5.0  # a larger change of the system's clock is a jump; NTP slews anything less
_UNSYNCHRONISED = 5  # adjtimex's TIME_ERROR


def steady() -> float:
    """A monotonic time in seconds, which goes on while the gateway is suspended."""
    return time.clock_gettime(time.CLOCK_BOOTTIME) if sys.platform == "linux" else time.monotonic()


def kernel_is_synchronised() -> bool:
    return bool(
        sys.platform == "linux" and 0 <= ctypes.CDLL(None).adjtimex(ctypes.create_string_buffer(512)) < _UNSYNCHRONISED
    )


def boot_id() -> str | None:
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return None


@dataclass
class Clock:
    """The agent's time. Bookings are in the cloud's time, so once that is received it replaces the system's."""

    trusted: bool = False
    wall: Callable[[], float] = time.time
    steady: Callable[[], float] = steady
    synchronised: Callable[[], bool] = kernel_is_synchronised
    boot: str | None = field(default_factory=boot_id)
    _cloud_ahead_s: float | None = None
    _wall_ahead_s: float | None = None

    def now(self) -> float:
        return self.wall() if self._cloud_ahead_s is None else self.steady() + self._cloud_ahead_s

    def hear(self, cloud_time: float) -> None:
        if abs(cloud_time - self.now()) > CLOUD_WITHIN_S:
            self._cloud_ahead_s = cloud_time - self.steady()
        else:
            self._cloud_ahead_s = self.now() - self.steady()

    @property
    def is_vouched_for(self) -> bool:
        """Whether the cloud or the kernel (NTP) has confirmed the time."""
        return self._cloud_ahead_s is not None or self.synchronised()

    @property
    def wall_is_right(self) -> bool:
        """Whether the system's own clock is about right. TLS goes by that clock, whatever the cloud has said."""
        return self.is_vouched_for and abs(self.now() - self.wall()) < DATES_WITHIN_S

    @property
    def known(self) -> bool:
        """Whether bookings may rely on the time. After a jump, the kernel or the cloud must confirm it again."""
        before_s, self._wall_ahead_s = self._wall_ahead_s, self.wall() - self.steady()
        if before_s is not None and abs(self._wall_ahead_s - before_s) > STEP_S:
            self.trusted = False
        self.trusted = self.trusted or self.is_vouched_for
        return self.trusted
