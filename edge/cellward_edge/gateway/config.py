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
    interface: str = "socketcan"
    channel: str = "can0"
    bitrate: int | None = Field(None, ge=5_000, le=1_000_000)
    """With it, the package sets a SocketCAN interface up. Without it, the interface's settings are left alone."""
    listen_only: bool | None = None
    """The controller does not even acknowledge frames. By default it does only if the agent may transmit."""
    options: dict[str, str | int | bool] = {}
    """Passed on to python-can."""
    file: RelativePath | None = None
    """What the interface "recording" plays."""
    clock: Literal["system", "bench"] = "system"
    """With "bench", time comes from a simulator on the bus, which can then run faster than real time."""

    @model_validator(mode="after")
    def _is_possible(self) -> Self:
        if (self.interface == RECORDING) != bool(self.file):
            raise ValueError('file goes with interface = "recording", and only with that')
        if self.interface not in (*can.VALID_INTERFACES, RECORDING):
            raise ValueError(f'python-can has no interface "{self.interface}"; the usual one is "socketcan"')
        return self


class AgentConfig(Strict):
    vehicle: Name
    profile: RelativePath
    state_dir: RelativePath
    transmit: bool = False
    trust_clock: bool = False
    """The gateway has a real-time clock. Otherwise the time counts once the cloud or the kernel vouches for it."""
    outbox_events: int = Field(50_000, ge=200)
    bus: BusSettings = BusSettings()
    buses: dict[Name, BusSettings] = {}
    broker: Broker | None = None
    own: OwnRules = OwnRules()

    @property
    def every_bus(self) -> dict[str, BusSettings]:
        return self.buses | {MAIN_BUS: self.bus}

    def listens_only(self, bus: BusSettings) -> bool:
        return not self.transmit if bus.listen_only is None else bus.listen_only
