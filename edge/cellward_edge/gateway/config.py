"""The agent's configuration file."""

from typing import Literal, Self

from pydantic import Field, model_validator

from cellward.files.settings import RelativePath, Strict
from cellward.messages import Name
from cellward.mqtt import Broker
from cellward_edge.own_booking_rules import OwnRules


class BusSettings(Strict):
    interface: str = "socketcan"
    channel: str = "can0"
    options: dict[str, str | int | bool] = {}
    """Passed on to python-can."""
    file: RelativePath | None = None
    """What the interface "recording" plays."""
    clock: Literal["system", "bench"] = "system"
    """With "bench", time comes from a simulator on the bus, which can then run faster than real time."""

    @model_validator(mode="after")
    def _recording_has_a_file(self) -> Self:
        if (self.interface == "recording") != bool(self.file):
            raise ValueError('file goes with interface = "recording", and only with that')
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
