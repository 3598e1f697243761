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
ADVICE = ("soc", "soc_low", "soc_high", "capacity_ah", *LIMITS)  # every other name in [commands] is a command
# Each value of these selects something, so none is J1939's error code.
CHOICES = ("driver_request", "packs", "transfer_pack")
# The quantities that may be mapped to many signals at once, with the extremes that are derived from each.
EXTREMES: dict[str, dict[str, Callable[[Iterable[float]], float]]] = {
    EVERY_CELL: {"cell_min_v": min, "cell_max_v": max},
    "temperature_c": {"temperature_c": min},
    "temperature_max_c": {"temperature_max_c": max},
}
MAIN_BUS = "main"
Address = Annotated[int, Field(ge=0, le=253)]
PACK_ADDRESSES = range(0xF3, 0xF7)  # the source addresses that J1939 sets aside for battery packs
_BASES = {path.stem: tomllib.loads(path.read_text(encoding="utf-8")) for path in (OWN_PROFILE, J1939_PROFILE)}
_OWN = _BASES["cellward"]  # the profile of our own DBC, which maps every known name except NOT_IN_OUR_DBC


class Mapping(Conversion):
    """Where on the CAN bus one quantity or command is found, and how its value is converted."""

    signal: str = Field(pattern=r"^[^.\s]+\.[^.\s]+$")
    """The signal in the DBC, as `"Message.Signal"`.

    `{pack}` stands for a pack's number and `{cell}` for a cell's, both from 1. `*` stands for any text.
    """
    bus: str = MAIN_BUS
    """The bus that carries the signal: `"main"` or one of `buses`. `{pack}` works here too."""
    source: Address | list[Address] | None = None
    """On J1939, the sender's address, or a list with one for each pack. If left out, the bus's `j1939` table says."""
    index: str | None = None
    """Where one signal carries each cell in turn, the signal of the same message that has the cell's number."""
    period_s: float | None = Field(None, gt=0, le=3600)
    """How often the value is renewed, in seconds. It is stale after 2.5 periods, and after 30 s at the latest.

    If left out, it is the DBC's `GenMsgCycleTime` times the number of multiplexed pages or cells. A period below 1 s
    counts as 1 s.
    """
    on: list[float] | None = None
    """For a state with many values, those that mean "on". Any other value means "off"."""

    def names(self, pack_number: int, cell: int = 0) -> tuple[str, str]:
        """The message's and the signal's name for this pack and cell. `cell` counts from 0."""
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
    """With this table a bus's messages are matched by PGN, and J1939's error and not-available values are dropped."""

    source: Address | None = None
    """The address whose messages are read. If left out, one sender is chosen for each quantity."""
    battery: list[Address] | None = None
    """The addresses that send the battery's signals, one for each pack."""
    own_address: Address | None = None
    """The address from which commands are sent. If left out, it is the DBC's.

    A frame that is addressed to one node is read only if that node is this address or the DBC's destination.
    """


class CodePattern(Strict):
    """Selects J1939 trouble codes (DM1)."""

    spn: int = Field(ge=1, lt=2**19)
    """The code's suspect parameter number."""
    fmi: int | None = Field(None, ge=0, le=31)
    """The code's failure mode identifier. If left out, any matches."""
    source: Address | None = None
    """The address of the control unit that reports the code. If left out, any matches."""

    def matches(self, code: TroubleCode) -> bool:
        return self.spn == code.spn and self.fmi in (None, code.fmi) and self.source in (None, code.source)


class CodeRules(Strict):
    """What J1939 trouble codes mean for calibration. Each list that you give replaces the extended profile's."""

    calibrate: list[CodePattern] = []
    """The codes that ask for a calibration. With `extends = "j1939"`, that is the code about the SOC."""
    bar: list[CodePattern] = []
    """The codes that prevent a calibration.

    With `extends = "j1939"`, those are the codes about the pack's or the cells' voltage, current or temperature.
    """
    red_stop_lamp_bars: bool = True
    """Whether a control unit that lights the red stop lamp prevents a calibration."""


class BusProfile(Strict):
    """How one CAN bus is read and written."""

    dbc: RelativePath
    """The bus's DBC, or a `.kcd`, `.sym` or `.arxml` file. The path is relative to the profile.

    Long names may be given in full or as the DBC shortens them. Only the messages that the profile names are loaded,
    and errors in others only cause a warning. Signal ranges are ignored.
    """
    log_channel: int | str | None = None
    """The channel to read, in a recording that has several."""
    j1939: J1939 | None = None
    """The table that makes this a J1939 bus. It may be empty."""
    fd: bool = False
    """Whether commands are sent as CAN FD frames. FD frames are read in any case."""
    protected: bool = False
    """Whether signals named `Counter` and `Checksum` are checked and sent as our own DBC defines them."""


class Profile(PackProfile, BusProfile):
    """Describes one kind of vehicle. The bus keys at its top level are those of the main bus."""

    extends: Literal["cellward", "j1939"] | None = None
    """A built-in profile to start from. A mapping without `signal` then changes only the keys that it gives.

    `"j1939"` has the standard battery messages, and `"cellward"` our own DBC with all its signals and commands.
    """
    steer_bms: bool = False
    """Whether the BMS's SOC is corrected between calibrations too, once our estimate has proved reliable."""
    pack_numbers: list[Annotated[int, Field(ge=0)]] | None = None
    """The numbers that `{pack}` stands for, if the packs are not numbered 1, 2, 3 and so on."""
    buses: dict[Name, BusProfile] = {}
    """Further buses by name, each a table with its own `dbc`, `log_channel`, `fd`, `protected` and `j1939`."""
    calibration: Abilities = Abilities()
    """What the vehicle can do in a calibration: its charger, its discharge circuit and their limits."""
    trouble_codes: CodeRules = CodeRules()
    """The J1939 trouble codes that ask for a calibration, and those that prevent one."""
    signals: dict[str, Mapping]
    """A mapping for each quantity that the agent reads. Only `current_a` and `voltage_v` are required.

    Without `temperature_c`, 25 °C is assumed. Without `key_on`, the vehicle counts as in
    use until it has neither moved nor drawn current for five minutes. `dbc/cellward.toml` lists the names.
    """
    commands: dict[str, Mapping] = {}
    """A mapping for each command and each piece of advice that the agent sends. `dbc/cellward.toml` lists them."""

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
        """The names of the quantities that the decoder gives. `cell_v` becomes `cell_min_v` and `cell_max_v`."""
        return {own for name in self.signals for own in EXTREMES.get(name, [name])}

    @property
    def listen_only_reason(self) -> str | None:
        """Why this profile is not enough to transmit with, or None if it is."""
        if self.pack.cell is None:
            return "the profile names a generic chemistry, not a fitted cell model"
        if self.pack.limits is None:
            return "the profile does not state the pack's limits"
        return None if self.commands else "the profile maps no commands"


def _merged(base: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """Lay a profile's table over its base's. A mapping that names no signal changes only the keys that it gives."""
    return base | {
        name: base[name] | own if name in base and isinstance(own, dict) and "signal" not in own else own
        for name, own in given.items()
    }


def read_profile(path: Path) -> Profile:
    return read_settings(path, Profile)


def read_any_profile(path: Path) -> PackProfile:
    """Read a vehicle's profile, or a profile for pack logs alone if the file says nothing of a bus."""
    has_bus = read_toml(path).keys() & (Profile.model_fields.keys() - PackProfile.model_fields.keys())
    return read_settings(path, Profile if has_bus else PackProfile)
