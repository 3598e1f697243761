"""The commands that the agent can send to the vehicle. Their names are the keys of a profile's `[commands]`."""

from dataclasses import dataclass
from enum import IntEnum

THROTTLED_BELOW = 0.5  # a charger that is asked for less than this fraction of its power counts as paused


class Packs(IntEnum):
    """Whether parallel packs are left to the vehicle, disconnected from each other, or reconnected."""

    FREE = 0
    SPLIT = 1
    JOIN = 2


@dataclass(frozen=True)
class Commands:
    """One tick's commands. The default is all off with the charger free, which is also what no frames mean."""

    stay_awake: bool = False
    open_contactors: bool = False
    hold_charger: bool = False
    """Pause the charger."""
    circuit_main: bool = False
    """Close the discharge circuit's first switch."""
    circuit_backup: bool = False
    """Close the second switch, in series with the first. The BMS may open it by itself."""
    circuit_share: float = 0.0
    """The fraction of the discharge circuit's rated power to draw."""
    helper_loads: bool = False
    """Switch on heaters or other loads of the vehicle, to speed up a discharge."""
    balance: bool = False
    packs: Packs = Packs.FREE
    transfer_pack: int = 0
    """The pack, from 0, out of which the converter moves energy into the others."""
    transfer_share: float = 0.0
    """The fraction of that converter's rated power to move."""
    charge_share: float = 0.0
    """The fraction of the charger's power to charge with."""
    charge_to_soc: float = 0.0
    """The displayed SOC to charge to, or 0 to ask for no charge."""

    @property
    def circuit_on(self) -> bool:
        return self.circuit_main and self.circuit_backup

    @property
    def loading(self) -> bool:
        return self.circuit_on or self.helper_loads or self.transfer_share != 0

    @property
    def holding(self) -> bool:
        """Whether the charger is paused, or throttled so far that it counts as paused."""
        return self.hold_charger or (self.charge_to_soc > 0 and self.charge_share < THROTTLED_BELOW)

    @property
    def closes_contactors(self) -> bool:
        return self.stay_awake and not (self.open_contactors and not self.charge_to_soc)
