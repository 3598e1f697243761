"""The agent's configuration file."""

from typing import Literal

from cellward.files.settings import RelativePath, Strict
from cellward.messages import Name
from cellward.mqtt import Broker
from cellward_edge.calibrator import OwnRules


class BusSettings(Strict):
    interface: str = "socketcan"
    channel: str = "can0"
    options: dict[str, str | int | bool] = {}
    """Passed on to python-can."""
    clock: Literal["system", "bench"] = "system"
    """With "bench", time comes from a simulator on the bus, which can then run faster than real time."""


class AgentConfig(Strict):
    vehicle: Name
    profile: RelativePath
    state_dir: RelativePath
    transmit: bool = False
    bus: BusSettings = BusSettings()
    broker: Broker | None = None
    own: OwnRules = OwnRules()
