"""The agent's configuration file."""

from typing import Literal, Self

import can
from pydantic import Field, model_validator

from cellward.files.settings import RelativePath, Strict
from cellward.messages import Name
from cellward.mqtt import Broker
from cellward_edge.own_booking_rules import OwnRules
from cellward_edge.profile import MAIN_BUS

RECORDING = "recording"  # our own interface, beside python-can's


class BusSettings(Strict):
    """How the gateway opens one CAN bus."""

    interface: str = "socketcan"
    """The name of a python-can interface, or `"recording"` to play `file`."""
    channel: str = "can0"
    """The channel that python-can opens, such as a SocketCAN interface's name or a serial port."""
    bitrate: int | None = Field(None, ge=5_000, le=1_000_000)
    """The bit rate, in bit/s. With it, the `cellward-can` service sets a SocketCAN interface up.

    Without it, the interface's settings are left alone. For CAN FD leave it out, and set the interface up yourself.
    """
    listen_only: bool | None = None
    """Whether the CAN controller does not even acknowledge frames. If left out, it is true unless `transmit` is.

    Give false if the gateway is the only other node, since the BMS then needs its acknowledgement.
    """
    options: dict[str, str | int | bool] = {}
    """Further arguments for python-can."""
    file: RelativePath | None = None
    """The CAN recording that the interface `"recording"` plays."""
    clock: Literal["system", "bench"] = "system"
    """With `"bench"`, the time comes from a simulator on the bus, which can then run faster than real time."""

    @model_validator(mode="after")
    def _is_possible(self) -> Self:
        if (self.interface == RECORDING) != bool(self.file):
            raise ValueError('file goes with interface = "recording", and only with that')
        if self.interface not in (*can.VALID_INTERFACES, RECORDING):
            raise ValueError(f'python-can has no interface "{self.interface}"; the usual one is "socketcan"')
        return self


class AgentConfig(Strict):
    """The settings in `agent.toml`. Paths are relative to that file."""

    vehicle: Name
    """The vehicle's name in the cloud: up to 64 letters, digits, `-`, `_` and `.`."""
    profile: RelativePath
    """The path of the vehicle's profile, relative to this file."""
    state_dir: RelativePath
    """The folder in which the agent keeps its state, relative to this file."""
    transmit: bool = False
    """Whether the agent may send on CAN. Without it, nothing is ever sent."""
    trust_clock: bool = False
    """Whether the gateway has a real-time clock that is right when it starts.

    Otherwise, and after any jump of the clock, no booking starts until the cloud or the kernel (NTP) confirms the time.
    """
    outbox_events: int = Field(50_000, ge=200)
    """The number of events that are kept while the cloud cannot be reached. 50,000 are about half a year's."""
    bus: BusSettings = BusSettings()
    """The main CAN bus."""
    buses: dict[Name, BusSettings] = {}
    """A table like `bus` for each further bus of the profile, by its name."""
    broker: Broker | None = None
    """The cloud's MQTT broker. Leave it out to run without a cloud."""
    own: OwnRules = OwnRules()
    """The rules for calibrations that the vehicle books itself: at its driver's request, or without a cloud."""

    @property
    def every_bus(self) -> dict[str, BusSettings]:
        return self.buses | {MAIN_BUS: self.bus}

    def listens_only(self, bus: BusSettings) -> bool:
        return not self.transmit if bus.listen_only is None else bus.listen_only
