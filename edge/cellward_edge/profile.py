"""A vehicle profile: which signals mean what, which pack they describe, and what the vehicle can do."""

import tomllib
from collections.abc import Callable, Iterable
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from cellward.bus import DBC_FOLDER, J1939_PROFILE, OWN_PROFILE
from cellward.calibration.abilities import Abilities
from cellward.files.conversion import Conversion
from cellward.files.settings import RelativePath, Strict, read_settings, read_toml
from cellward.messages import Name, TroubleCode
from cellward.monitoring.settings import PackProfile

PACK_SIGNALS = (
    "current_a",
    "voltage_v",
    "bms_soc",
    "cell_min_v",
    "cell_max_v",
    "temperature_c",
    "temperature_max_c",
)
EVERY_CELL = "cell_v"
NOT_IN_OUR_DBC = (EVERY_CELL, "balancing")
LIMITS = tuple(f"{way}_{seconds}s_w" for way in ("discharge", "charge") for seconds in (2, 10, 30))
ADVICE = ("soc", "soc_low", "soc_high", "capacity_ah", *LIMITS)  # all else in [commands] is a command
CHOICES = ("driver_request", "packs", "transfer_pack")  # each value names a thing, so none of them is an error
# The quantities that may be mapped to many signals at once, and what each then gives.
EXTREMES: dict[str, dict[str, Callable[[Iterable[float]], float]]] = {
    EVERY_CELL: {"cell_min_v": min, "cell_max_v": max},
    "temperature_c": {"temperature_c": min},
    "temperature_max_c": {"temperature_max_c": max},
}
MAIN_BUS = "main"
Address = Annotated[int, Field(ge=0, le=253)]
PACK_ADDRESSES = range(0xF3, 0xF7)  # J1939 sets aside only these
_BASES = {path.stem: tomllib.loads(path.read_text(encoding="utf-8")) for path in (OWN_PROFILE, J1939_PROFILE)}
_OWN = _BASES["cellward"]  # it maps every other name that we know


class Mapping(Conversion):
    signal: str = Field(pattern=r"^[^.\s]+\.[^.\s]+$")
    """As "Message.Signal"."""
    bus: str = MAIN_BUS
    source: Address | list[Address] | None = None
    """On J1939: the sender, or one for each pack. By default the bus's."""
    index: str | None = None
    """For cells that take turns in one signal: the signal of the same message that numbers them."""
    period_s: float | None = Field(None, gt=0, le=3600)
    """How often the value is renewed. By default the DBC's cycle time says."""
    on: list[float] | None = None
    """For a state with many values: those that mean "on". Any other means "off"."""

    def names(self, pack_number: int, cell: int = 0) -> tuple[str, str]:
        message, signal = self.signal.replace("{pack}", str(pack_number)).replace("{cell}", str(cell + 1)).split(".")
        return message, signal

    def bus_of(self, pack_number: int) -> str:
        return self.bus.replace("{pack}", str(pack_number))

    @property
    def is_many(self) -> bool:
        return "{cell}" in self.signal or "*" in self.signal

    @property
    def per_pack(self) -> bool:
        return "{pack}" in self.signal + self.bus or isinstance(self.source, list)


class J1939(Strict):
    source: Address | None = None
    """Whose messages are read. By default, of each quantity one sender is found."""
    battery: list[Address] | None = None
    """The senders of the battery's signals, one for each pack."""
    own_address: Address | None = None
    """From which commands are sent. By default the DBC's."""


class CodePattern(Strict):
    spn: int = Field(ge=1, lt=2**19)
    fmi: int | None = Field(None, ge=0, le=31)
    source: Address | None = None

    def matches(self, code: TroubleCode) -> bool:
        return self.spn == code.spn and self.fmi in (None, code.fmi) and self.source in (None, code.source)


class CodeRules(Strict):
    calibrate: list[CodePattern] = []
    """The trouble codes that ask for a calibration."""
    bar: list[CodePattern] = []
    """Those that bar one."""
    red_stop_lamp_bars: bool = True


class BusProfile(Strict):
    dbc: RelativePath
    log_channel: int | str | None = None
    j1939: J1939 | None = None
    fd: bool = False
    """Commands go as CAN FD frames."""
    protected: bool = False
    """Messages with signals named Counter and Checksum are checked, and sent, as in our own DBC."""


class Profile(PackProfile, BusProfile):
    """Its own bus keys are the main bus's."""

    extends: Literal["cellward", "j1939"] | None = None
    steer_bms: bool = False
    """The BMS takes over our estimate all the time, and not only after a calibration."""
    pack_numbers: list[Annotated[int, Field(ge=0)]] | None = None
    """What "{pack}" stands for, if the packs are not numbered 1, 2, 3."""
    buses: dict[Name, BusProfile] = {}
    calibration: Abilities = Abilities()
    trouble_codes: CodeRules = CodeRules()
    signals: dict[str, Mapping]
    commands: dict[str, Mapping] = {}

    @model_validator(mode="before")
    @classmethod
    def _extend(cls, given: Any) -> Any:
        if not isinstance(given, dict) or (base := _BASES.get(str(given.get("extends")))) is None:
            return given
        own = {key: table for key, table in given.items() if key in base and isinstance(table, dict)}
        tables = {key: _merged(base[key], table) for key, table in own.items() if isinstance(base[key], dict)}
        return base | {"dbc": DBC_FOLDER / base["dbc"]} | given | tables

    @model_validator(mode="after")
    def _known_names(self) -> Self:
        if (
            self.pack_numbers is not None
            and not len(self.pack_numbers) == len(set(self.pack_numbers)) == self.pack.count
        ):
            raise ValueError(f"pack_numbers needs one number for each pack, and pack.count is {self.pack.count}")
        for table, mappings in (("signals", self.signals), ("commands", self.commands)):
            for name in mappings:
                if name not in _OWN[table] and not (table == "signals" and name in NOT_IN_OUR_DBC):
                    close = get_close_matches(name, _OWN[table], 1)
                    hint = f'did you mean "{close[0]}"?' if close else f"known are {', '.join(_OWN[table])}"
                    raise ValueError(f'unknown key "{table}.{name}", {hint}')
        for name in ("current_a", "voltage_v"):
            if name not in self.signals:
                raise ValueError(f'"signals.{name}" is missing')
            if self.pack.count > 1 and not self._is_per_pack(name):
                raise ValueError(f'with several packs, signals.{name} needs "{{pack}}", or a source for each')
        if (cells := self.signals.get(EVERY_CELL)) and not (cells.is_many or cells.index):
            raise ValueError(f'signals.{EVERY_CELL} needs "{{cell}}" or "*" in its name, or an index')
        for name, mapping in (*self.signals.items(), *self.commands.items()):
            if mapping.is_many and name not in EXTREMES:
                raise ValueError(f'{name} is one signal; "{{cell}}" and "*" are for {", ".join(EXTREMES)}')
        return self

    @model_validator(mode="after")
    def _known_buses(self) -> Self:
        for name, mapping in (*self.signals.items(), *self.commands.items()):
            for bus in {mapping.bus_of(self.number_of(pack)) for pack in range(self.pack.count)}:
                if bus not in self.every_bus:
                    raise ValueError(f'{name} is on the bus "{bus}", but there is no [buses.{bus}]')
                if mapping.source is not None and not self.every_bus[bus].j1939:
                    raise ValueError(f"{name} has a source, but its bus has no [j1939] table")
            if isinstance(mapping.source, list) and len(mapping.source) != self.pack.count:
                raise ValueError(f"{name} needs one source for each of the {self.pack.count} packs")
        for battery in (one.j1939.battery for one in self.every_bus.values() if one.j1939):
            if battery is not None and not len(battery) == len(set(battery)) == self.pack.count:
                raise ValueError(f"j1939.battery needs one address for each pack, and pack.count is {self.pack.count}")
        return self

    def number_of(self, pack: int) -> int:
        return self.pack_numbers[pack] if self.pack_numbers else pack + 1

    def _is_per_pack(self, name: str) -> bool:
        mapping = self.signals[name]
        return mapping.per_pack or self.source_of(name, 0) != self.source_of(name, 1)

    def source_of(self, name: str, pack: int) -> int | None:
        """The J1939 sender of a signal, if the profile settles that."""
        mapping = self.signals[name]
        if mapping.source is not None:
            return mapping.source[pack] if isinstance(mapping.source, list) else mapping.source
        bus = self.every_bus.get(mapping.bus_of(self.number_of(pack)))
        if bus is None or bus.j1939 is None:
            return None
        if name in (*PACK_SIGNALS, EVERY_CELL):
            if bus.j1939.battery:
                return bus.j1939.battery[pack % len(bus.j1939.battery)]
            if self.extends == "j1939" and 1 < self.pack.count <= len(PACK_ADDRESSES) and not mapping.per_pack:
                return PACK_ADDRESSES[pack]
        return bus.j1939.source

    @property
    def every_bus(self) -> dict[str, BusProfile]:
        return self.buses | {MAIN_BUS: self}

    @property
    def quantities(self) -> set[str]:
        """What the decoder gives. Every cell's voltage becomes the two extremes."""
        return {own for name in self.signals for own in EXTREMES.get(name, [name])}

    @property
    def listen_only_reason(self) -> str | None:
        """Why this profile is not enough to transmit with; None if it is."""
        if self.pack.cell is None:
            return "the profile names a generic chemistry, not a fitted cell model"
        if self.pack.limits is None:
            return "the profile does not state the pack's limits"
        return None if self.commands else "the profile maps no commands"


def _merged(base: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """A mapping that names no signal of its own changes the keys of the base's."""
    return base | {
        name: base[name] | own if name in base and isinstance(own, dict) and "signal" not in own else own
        for name, own in given.items()
    }


def read_profile(path: Path) -> Profile:
    return read_settings(path, Profile)


def read_any_profile(path: Path) -> PackProfile:
    """One that says nothing of a bus is for pack logs alone."""
    has_bus = read_toml(path).keys() & (Profile.model_fields.keys() - PackProfile.model_fields.keys())
    return read_settings(path, Profile if has_bus else PackProfile)
