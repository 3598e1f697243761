"""Whether a profile and its signals are enough to calibrate with."""

from cellward_edge.bus.readings import Readings
from cellward_edge.profile import Profile
from cellward_edge.supervisor.signals import needed_signals, too_slow, usable


def unmapped(profile: Profile) -> list[str]:
    """The signals and commands that the profile's abilities need, and that it lacks."""
    abilities, commands = profile.calibration, ["stay_awake"]
    commands += ["hold_charger", "charge_to_soc", "charge_share"] * (abilities.charge_source != "none")
    commands += ["circuit_main", "circuit_backup", "circuit_share"] * bool(abilities.circuit_w)
    commands += ["packs", "transfer_pack", "transfer_share"] * bool(abilities.transfer_w)
    commands += ["helper_loads"] * bool(abilities.helper_load_w)
    commands += ["open_contactors"] * abilities.opens_contactors + ["balance"] * abilities.balances
    commands += ["adopt_soc"] * profile.steer_bms + ["soc"] * (profile.steer_bms or "adopt_soc" in profile.commands)
    signals = [f"signals.{name}" for name in needed_signals(abilities) if name not in profile.quantities]
    return signals + [f"commands.{name}" for name in commands if name not in profile.commands]


def inability(profile: Profile, readings: Readings) -> str | None:
    """Why the vehicle can run no calibration method at all, or None if it can run one."""
    if lacking := unmapped(profile):
        return f"the profile lacks {', '.join(lacking)}"
    return too_slow(readings, usable(readings, profile.calibration), under_load=False)
