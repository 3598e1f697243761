"""What the vehicle can be told to do."""

from dataclasses import dataclass
from enum import IntEnum

THROTTLED_BELOW = 0.5  # a charger that is asked for less than this share is as good as held


class Packs(IntEnum):
    FREE = 0
    SPLIT = 1
    JOIN = 2


@dataclass(frozen=True)
class Commands:
    """The default is everything off and the charger free, which is also what silence means."""

    stay_awake: bool = False
    open_contactors: bool = False
    hold_charger: bool = False
    circuit_main: bool = False
    circuit_backup: bool = False
    circuit_share: float = 0.0
    helper_loads: bool = False
    balance: bool = False
    packs: Packs = Packs.FREE
    transfer_pack: int = 0
    transfer_share: float = 0.0
    charge_share: float = 0.0
    charge_to_soc: float = 0.0

    @property
    def circuit_on(self) -> bool:
        return self.circuit_main and self.circuit_backup

    @property
    def loading(self) -> bool:
        return self.circuit_on or self.helper_loads or self.transfer_share != 0

    @property
    def holding(self) -> bool:
        return self.hold_charger or (self.charge_to_soc > 0 and self.charge_share < THROTTLED_BELOW)

    @property
    def closes_contactors(self) -> bool:
        return self.stay_awake and not (self.open_contactors and not self.charge_to_soc)
