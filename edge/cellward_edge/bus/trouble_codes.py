"""The active trouble codes of a J1939 vehicle, from each control unit's DM1."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from cellward.messages import TroubleCode
from cellward_edge.profile import CodeRules

DM1_GROUP = 65226
LAMP_BYTES, CODE_BYTES = 2, 4
NO_FAULT = (0, 2**19 - 1)
FORGOTTEN_AFTER_S = 120.0  # of a waking bus. DM1 comes every second, but some units fall silent once all is well


def read_dm1(source: int, data: bytes) -> list[TroubleCode]:
    codes = (data[at : at + CODE_BYTES] for at in range(LAMP_BYTES, len(data) - CODE_BYTES + 1, CODE_BYTES))
    found = ((low | middle << 8 | top >> 5 << 16, top & 31) for low, middle, top, _ in codes)
    return [TroubleCode(source=source, spn=spn, fmi=fmi) for spn, fmi in dict.fromkeys(found) if spn not in NO_FAULT]


@dataclass
class _Unit:
    codes: list[TroubleCode]
    unheard_s: float = 0.0


@dataclass
class TroubleCodes:
    """It is saved, so that a restart in a sleeping vehicle does not lift a bar."""

    units: dict[str, _Unit] = field(default_factory=dict)
    """By bus and address."""

    def hear(self, unit: str, codes: list[TroubleCode]) -> None:
        self.units[unit] = _Unit(codes)

    def age(self, awake_s: float) -> None:
        for unit in self.units.values():
            if unit.codes and unit.unheard_s > FORGOTTEN_AFTER_S:
                unit.codes = []
            unit.unheard_s += awake_s

    def active(self, rules: CodeRules) -> list[TroubleCode] | None:
        """Those with an effect first. None if no DM1 was ever heard."""
        found = [_judged(code, rules) for unit in self.units.values() for code in unit.codes]
        found.sort(key=lambda code: (code.effect or "none", code.source, code.spn, code.fmi))
        return found if self.units else None


def bar_of(codes: Iterable[TroubleCode]) -> str | None:
    return next((f"the vehicle reports {code}" for code in codes if code.effect == "bar"), None)


def _judged(code: TroubleCode, rules: CodeRules) -> TroubleCode:
    for effect, patterns in (("bar", rules.bar), ("calibrate", rules.calibrate)):
        if any(pattern.matches(code) for pattern in patterns):
            return code.model_copy(update={"effect": effect})
    return code
