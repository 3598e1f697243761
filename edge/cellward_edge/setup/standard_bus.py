"""Drafts a first profile for a bus that carries J1939's standard battery messages, and so needs no DBC."""

import json
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from cellward.bus import J1939_DBC, J1939_PROFILE
from cellward.cell.model import Chemistry
from cellward.errors import CellwardError
from cellward.files.settings import read_toml
from cellward.monitoring.settings import MOST_PACKS
from cellward_edge.bus.senders import listed
from cellward_edge.profile import PACK_ADDRESSES, PACK_SIGNALS
from cellward_edge.setup.draft import RULES, AskSeries, Candidate, find_series, find_sign, pack_table
from cellward_edge.setup.survey import NoKnownFrameError, Trace, survey

Heard = dict[str, dict[int, Candidate]]  # the signals that have valid values, by name and sender
FMS_SOC = "HSS2.RemainingCharge"
CHARGING = 'positive = "charge"'
CONVERSIONS = {"current_a": f", {CHARGING}", "bms_soc": ", scale = 0.01"}
SUM_WITHIN = 0.25  # the relative error within which one current counts as the sum of the others, plus SUM_WITHIN_A
SUM_WITHIN_A = 2.0
WANTED = ("bms_soc", "temperature_c", "cell_min_v", "speed_kmh")


def _real(found: list[Trace], signals: dict[str, str]) -> Heard:
    """The signals with valid values, on the channel that has the battery's current."""
    rules = {signal.partition(".")[2]: RULES[name] for name, signal in signals.items() if name in RULES}
    candidates = (Candidate(trace, rules.get(trace.signal.name, RULES["bms_soc"])) for trace in found)
    real = [one for one in candidates if len(one.good[1])]
    channel = next((one.trace.channel for one in real if one.trace.signal.name == "Current"), None)
    heard: Heard = defaultdict(dict)
    for one in real:
        if one.trace.channel == channel and one.trace.source is not None:
            heard[one.trace.name][one.trace.source] = one
    return heard


@dataclass
class _Draft:
    heard: Heard
    signals: dict[str, str]
    """The signal of each quantity; with several packs, the first one's."""
    battery: list[int] = field(default_factory=list)
    count: int = 1
    tables: list[str] = field(default_factory=list)
    mappings: dict[str, str] = field(default_factory=dict)
    """By quantity, the TOML keys that differ from the standard profile's."""
    to_check: list[str] = field(default_factory=list)

    def best(self, name: str) -> Candidate | None:
        senders = self.heard[self.signals[name]]
        own = [source for source in senders if source in self.battery] if name in PACK_SIGNALS else []
        return senders[min(own or senders)] if senders else None

    def _is_sum_of_the_others(self, source: int) -> bool:
        """Whether this sender reports the whole system. Reading it beside its packs would count the current twice."""
        senders = self.heard[self.signals["current_a"]]
        others, (times_s, own_a) = senders.keys() - {source}, senders[source].good
        if not others or source in PACK_ADDRESSES or (len(others) == 1 and not others <= set(PACK_ADDRESSES)):
            return False  # two that carry the same current may be two packs
        sum_a = sum(senders[other].at(times_s) for other in others)
        return bool(np.abs(own_a - sum_a).mean() <= SUM_WITHIN * np.abs(own_a).mean() + SUM_WITHIN_A)

    def find_battery(self) -> None:
        senders = sorted(self.heard[self.signals["current_a"]])
        self.battery = [source for source in senders if self._is_sum_of_the_others(source)][:1] or senders
        if len(self.battery) > MOST_PACKS:
            raise CellwardError(
                f"{listed(senders)} each send a pack's current, and at most {MOST_PACKS} packs can be read."
            )
        numbers = [number for number in range(1, MOST_PACKS + 1) if self.heard[f"Pack{number}D1.Current"]]
        self.count = len(self.battery or numbers)
        if not senders and numbers != list(range(1, self.count + 1)):
            self.tables.append(f"pack_numbers = {numbers}")
            self.to_check.append(f"The packs {', '.join(map(str, numbers))} were heard. Is one missing?")
        if len(senders) > 1:
            self.tables += ["", "[j1939]", f"battery = [{listed(self.battery)}]"]
            what = f"{self.count} packs in parallel, each of capacity_ah" if self.count > 1 else "the whole battery"
            self.to_check.append(
                f"{listed(senders)} send a battery's current. {listed(self.battery)} is read as {what}. "
                "If that is wrong, change battery and count."
            )
        for name in PACK_SIGNALS if not senders else ():  # each pack has parameter groups of its own
            signal = self.signals[name].replace("HVESS", "Pack{pack}")
            self.signals[name] = signal.replace("{pack}", str(min(numbers, default=1)))
            self.mappings[name] = f'signal = "{signal}"' + CONVERSIONS.get(name, "")

    def choose_senders(self) -> None:
        if not self.best("bms_soc") and self.heard[FMS_SOC] and self.count == 1:
            self.signals["bms_soc"] = FMS_SOC
            self.mappings["bms_soc"] = f'signal = "{FMS_SOC}", scale = 0.01, source = 0x{min(self.heard[FMS_SOC]):02X}'
        for name, signal in self.signals.items():
            if name not in PACK_SIGNALS and len(senders := self.heard[signal]) > 1:
                self.mappings[name] = f"source = 0x{min(senders):02X}"
                self.to_check.append(f"{name} is sent by {listed(senders)}, and read from the first.")

    def check_sign(self, best: dict[str, Candidate]) -> None:
        if (positive := find_sign(best)) is None:
            self.to_check.append("The recording does not show the current's sign, so the standard's is assumed.")
        elif positive:
            self.mappings["current_a"] = self.mappings.get("current_a", CHARGING).replace('"charge"', '"discharge"')
            self.to_check.append("The current is positive when discharging, against the standard.")


def draft_standard(
    recording: Path, chemistry: Chemistry, capacity_ah: float, series: int | AskSeries
) -> tuple[str, list[str]]:
    """The profile's text, and what the integrator must check in it."""
    try:
        found, channels = survey(J1939_DBC, recording)
    except NoKnownFrameError:
        found, channels = [], 0
    standard = {name: mapping["signal"] for name, mapping in read_toml(J1939_PROFILE)["signals"].items()}
    draft = _Draft(_real(found, standard), standard)
    draft.find_battery()
    draft.choose_senders()
    best = {name: one for name in standard if (one := draft.best(name))}
    if "current_a" not in best or "voltage_v" not in best:
        raise CellwardError(
            f"{recording}: it has no current and voltage in J1939's standard battery messages (HVESSD1). "
            "Give the vehicle's DBC with --dbc, or record the battery's bus."
        )
    draft.check_sign(best)
    draft.to_check += [f"The vehicle does not send {name}." for name in WANTED if name not in best]
    lines = ['extends = "j1939"', *[f"log_channel = {json.dumps(best['current_a'].trace.channel)}"] * (channels > 1)]
    series = find_series(best, chemistry, series, draft.to_check) if callable(series) else series
    lines += [*draft.tables, *pack_table(chemistry, series, capacity_ah)]
    lines += [f"count = {draft.count}"] * (draft.count > 1) + ["", "[signals]"] * bool(draft.mappings)
    lines += [f"{name} = {{ {keys} }}" for name, keys in draft.mappings.items()]
    return "\n".join([*(f"# Check: {note}" for note in draft.to_check), *lines, ""]), draft.to_check
