"""The active trouble codes of a J1939 vehicle, from each control unit's DM1."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from cellward.messages import TroubleCode
from cellward.monitoring.settings import MOST_PACKS
from cellward_edge.profile import CodeRules

DM1_GROUP = 65226
LAMP_BYTES, CODE_BYTES = 2, 4
NO_FAULT = (0, 2**19 - 1)
RED_LAMP_BITS, RED_LAMP_ON = 0x30, 0x10
# The first pack's SPNs for voltage, current, SOC, cell voltages and temperatures, each with the whole system's.
SYSTEM_SPNS = {11052: 5919, 11053: 5920, 11054: 5921, 11055: 5922, 11056: 5923, 11058: 8075, 11059: 8076}
SPNS_A_PACK = 116  # the step from one pack's SPNs to the next pack's; checked up to the fourth pack
_OF_ANY_PACK = {spn + SPNS_A_PACK * pack: own for spn, own in SYSTEM_SPNS.items() for pack in range(MOST_PACKS)}
FORGOTTEN_AFTER_S = 120.0  # while the bus is awake; DM1 comes every second, but some units stop once all is well


def read_dm1(source: int, data: bytes) -> list[TroubleCode]:
    codes = (data[at : at + CODE_BYTES] for at in range(LAMP_BYTES, len(data) - CODE_BYTES + 1, CODE_BYTES))
    found = ((low | middle << 8 | top >> 5 << 16, top & 31) for low, middle, top, _ in codes)
    active = [(spn, fmi) for spn, fmi in dict.fromkeys(found) if spn not in NO_FAULT]
    if data and data[0] & RED_LAMP_BITS == RED_LAMP_ON:
        return [TroubleCode(source=source, spn=spn, fmi=fmi, red_stop_lamp=True) for spn, fmi in active or [(0, 0)]]
    return [TroubleCode(source=source, spn=spn, fmi=fmi) for spn, fmi in active]


@dataclass
class _Unit:
    codes: list[TroubleCode]
    unheard_s: float = 0.0


@dataclass
class TroubleCodes:
    """Each unit's active codes. They are stored, so that a code still prevents a calibration after a restart."""

    units: dict[str, _Unit] = field(default_factory=dict)
    """The control units, by bus and address."""

    def hear(self, unit: str, codes: list[TroubleCode]) -> None:
        self.units[unit] = _Unit(codes)

    def age(self, awake_s: float) -> None:
        for unit in self.units.values():
            if unit.codes and unit.unheard_s > FORGOTTEN_AFTER_S:
                unit.codes = []
            unit.unheard_s += awake_s

    def active(self, rules: CodeRules) -> list[TroubleCode] | None:
        """The active codes, those with an effect on calibration first, or None if no DM1 was ever received."""
        found = [_judged(code, rules) for unit in self.units.values() for code in unit.codes]
        found.sort(key=lambda code: (code.effect or "none", code.source, code.spn, code.fmi))
        return found if self.units else None


def bar_of(codes: Iterable[TroubleCode]) -> str | None:
    """Why these codes prevent a calibration, or None if they do not."""
    return next((f"the vehicle reports {code}" for code in codes if code.effect == "bar"), None)


def _judged(code: TroubleCode, rules: CodeRules) -> TroubleCode:
    if code.red_stop_lamp and rules.red_stop_lamp_bars:
        return code.model_copy(update={"effect": "bar"})
    as_the_systems = code.model_copy(update={"spn": _OF_ANY_PACK[code.spn]}) if code.spn in _OF_ANY_PACK else code
    for effect, patterns in (("bar", rules.bar), ("calibrate", rules.calibrate)):
        if any(pattern.matches(code) or pattern.matches(as_the_systems) for pattern in patterns):
            return code.model_copy(update={"effect": effect})
    return code
