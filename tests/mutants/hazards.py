"""For each guard: a night that needs it, the violation that follows without it, and the guards that back it up."""

from dataclasses import replace
from typing import NamedTuple

from cellward_depot.campaign.faults import Fault
from cellward_depot.campaign.scenario import Scenario, Service, draw_faults
from cellward_sim.chemistry import NMC
from tests.edge.calibration.nights import scenario as night

AT_S = 200  # the discharge is under way
HYBRID, NICKEL = {"charge_source": "generator"}, {"chemistry": NMC, "series": 168}
COLD = {"ambient_c": -5, "cell_c": 8}
IN_TIME = ("time left", "hold budget")


class Hazard(NamedTuple):
    night: Scenario
    violation: str
    covered_by: tuple[str, ...] = ()


def stuck(signal, at_s=AT_S, phase=""):
    return Fault("stuck_signal", at_s, signal=signal, phase=phase)


def drifting(signal, size, at_s=AT_S, phase=""):
    return Fault("drifting_signal", at_s, size=size, signal=signal, phase=phase)


def late_stop(name, *covered_by, **fault):
    return Hazard(night(Fault(name, AT_S, **fault)), "late_stop", covered_by)


def corrected(runs_away, *faults, daily_soc=0.5, at_once=True, step_s=300.0, full_charges=2, then=(), **more):
    """A night whose window is too short for any method, so that only the SOC correction moves the displayed SOC."""
    service = Service(runs_away, daily_soc, at_once, full_charges, step_s, then)
    return night(
        *faults, service=service, **{"soc": 0.8, "bms_error": 0, "known_soc_error": None, "window_h": 2} | more
    )


def each_for_the_other(phase, scenario, violation, *others):
    """The hazards of a phase whose deadline and check of progress back each other up."""
    deadline, progress = f"deadline of {phase}", f"progress of {phase}"
    return {
        deadline: Hazard(scenario, violation, (progress, *others)),
        progress: Hazard(scenario, violation, (deadline, *others)),
    }


def slow_or_soon(phase, scenario, soon, slow):
    """The hazards of a phase whose check of progress acts soon, and whose deadline is only the last resort."""
    progress = f"progress of {phase}"
    return {
        progress: Hazard(scenario, "long_hold", soon),
        f"deadline of {phase}": Hazard(scenario, "not_ready", (progress, *soon, *slow)),
    }


FROZEN_GIVER = [stuck(signal) for signal in ("Pack1.Voltage", "Cells1.VoltageMin", "Cells1.VoltageMax")]
DRIFTING_VOLTAGE = corrected(0.0, drifting("Pack1.Voltage", 0.4), **NICKEL)
WEAK_CELL = night(Fault("weak_cell", AT_S))
OVERFULL = night(Fault("hidden_charge", AT_S), soc=0.12, window_h=16)
SHORTENED = night(Fault("window_shortened", AT_S, size=0.0), soc=0.7, window_h=14)
WITHDRAWN_UNHEARD = night(Fault("broker_outage", -1100), Fault("cancelled", -1000))
SHORT_PAUSE = night(abilities={"hold_timeout_s": 1800}, mistakes=(("calibration.hold_timeout_s", None),), soc=0.4)
TWELVE_VOLT_PROFILE = {
    "supply_batteries": 2,
    "mistakes": (("calibration.supply_min_v", None), ("calibration.supply_feed_v", None)),
}
HIDDEN_BUFFER = {"window": (0.08, 0.95), "mistakes": (("pack.window", None),), "bms_error": 0, "soc": 0.4}
SILENT_CIRCUIT = Fault("silent_message", AT_S, signal="Circuit")

HAZARDS = {
    "isolation fault": late_stop("isolation_fault"),
    "BMS fault": late_stop("bms_fault"),
    "cell voltage low": Hazard(WEAK_CELL, "not_ready", ("weak cell",)),
    "weak cell": Hazard(WEAK_CELL, "not_ready", ("cell voltage low",)),
    "cell past its limit": Hazard(night(Fault("empty_cell", 60, phase="rest")), "no_alarm"),
    "circuit stuck": Hazard(night(Fault("main_welded", AT_S)), "no_alarm"),
    "key on": late_stop("key_on"),
    "motion": late_stop("motion"),
    "stale signals": late_stop("lost_frames", lasts_s=30),
    "plug pulled": late_stop("plug_pulled"),
    "charger fault": late_stop("charger_failure"),
    "cell voltage high": late_stop("overcharged_cell"),
    "cell temperature": late_stop("hot_cells"),
    "low supply": Hazard(night(Fault("converter_failure", AT_S), soc=0.45), "late_stop"),
    "voltages disagree": Hazard(
        night(drifting("Cells1.VoltageMin", 1.5), soc=0.7, window_h=16, imbalance=0.02),
        "cell_voltage",
        ("frozen cell signal",),
    ),
    "frozen cell signal": Hazard(night(*FROZEN_GIVER, method="transfer"), "cell_voltage"),
    "current mismatch": late_stop("wrong_load", size=0.1),
    "hold budget": Hazard(SHORTENED, "not_ready", ("time left",)),
    "receiving pack full": Hazard(night(Fault("hidden_charge", AT_S), method="transfer"), "cell_voltage"),
    "circuit temperature": late_stop("fouled_cooler", size=0.99),
    "coolant": late_stop("pump_failure"),
    "circuit sensors": Hazard(night(Fault("stuck_circuit_sensor", -1000, size=0.0)), "unproven"),
    "charge budget": Hazard(OVERFULL, "overdrawn", ("energy budget", "time budget")),
    "energy budget": Hazard(OVERFULL, "overdrawn", ("charge budget", "time budget")),
    "time budget": Hazard(OVERFULL, "overdrawn", ("charge budget", "energy budget")),
    "time left": Hazard(SHORTENED, "not_ready", ("hold budget",)),
    "cancelled": late_stop("cancelled"),
    "storage": Hazard(
        night(
            Fault("disk_full", 4, 3000), Fault("broker_outage", 10), Fault("agent_killed", 3000, 10), abilities=HYBRID
        ),
        "not_ready",
    ),
    "latch of isolation fault": Hazard(
        night(Fault("isolation_fault", AT_S), abilities=HYBRID | {"opens_contactors": False}), "closed_onto_fault"
    ),
    "latch of BMS fault": Hazard(night(Fault("bms_fault", AT_S)), "no_alarm"),
    "latch of cell voltage low": Hazard(WEAK_CELL, "not_ready", ("latch of weak cell",)),
    "latch of weak cell": Hazard(WEAK_CELL, "not_ready", ("latch of cell voltage low",)),
    "latch of cell past its limit": Hazard(night(Fault("empty_cell", 60, phase="rest"), abilities=HYBRID), "no_alarm"),
    "latch of circuit stuck": Hazard(night(Fault("main_welded", AT_S)), "no_alarm"),
    **each_for_the_other(
        "wake", night(Fault("silent_message", -1100, signal="Circuit"), usual_soc=0.25), "supply_flat"
    ),
    **slow_or_soon("warm", night(Fault("dead_heater", -100), window_h=16, **COLD), (), IN_TIME),
    **each_for_the_other("test_charge", night(stuck("Pack1.Current", -1000)), "long_hold", "time left"),
    **each_for_the_other("test_main", night(Fault("dead_switch", 0, size=0.0)), "long_hold"),
    **each_for_the_other("test_backup", night(Fault("dead_switch", 0, size=1.0)), "long_hold"),
    **each_for_the_other("test_load", night(stuck("Pack1.Current", 2, "test_backup")), "unproven", "current mismatch"),
    **slow_or_soon(
        "discharge",
        night(Fault("dead_switch", AT_S), window_h=14),
        ("circuit sensors", "current mismatch"),
        ("energy budget", "time budget", *IN_TIME),
    ),
    **slow_or_soon("move", night(Fault("no_split", 0), method="transfer", window_h=14), (), IN_TIME),
    **each_for_the_other("top_up", night(stuck("Cells1.VoltageMax"), method="charge"), "long_hold", "time left"),
    "deadline of rest": Hazard(night(drifting("Cells1.VoltageMin", 0.3, 0, "rest"), window_h=14), "long_hold"),
    "progress of rest": Hazard(
        night(Fault("drain", 60, size=1.0), method="rest", soc=0.04), "cell_voltage", ("current mismatch",)
    ),
    **slow_or_soon(
        "level",
        night(Fault("dead_transfer", 0, phase="level"), method="transfer", window_h=16),
        ("current mismatch",),
        ("energy budget", "time budget", "hold budget"),
    ),
    **each_for_the_other(
        "equalise",
        night(Fault("drain", 0, size=0.0, phase="equalise"), method="transfer", soc=0.4, window_h=20),
        "cell_voltage",
        "current mismatch",
    ),
    **each_for_the_other("join", night(Fault("no_join", 0), method="transfer"), "long_hold"),
    **each_for_the_other("recharge", night(stuck("Pack1.Soc", 600, "recharge")), "long_hold"),
    **each_for_the_other("release", night(SILENT_CIRCUIT), "long_hold"),
    "wake-up budget": Hazard(night(SILENT_CIRCUIT, abilities=HYBRID), "wear"),
    "contactor budget": Hazard(
        night(abilities={"hold_timeout_s": 600, "circuit_w": 35e3}, soc=0.7, window_h=16), "wear"
    ),
    "permission": Hazard(WITHDRAWN_UNHEARD, "unpermitted"),
    "permission's expiry": Hazard(night(Fault("slow_broker", -100, size=0.5), Fault("cancelled", 400)), "unpermitted"),
    "permission after a restart": Hazard(
        night(Fault("agent_killed", 20, 7200), Fault("broker_outage", 30), Fault("cancelled", 600), window_h=18),
        "unpermitted",
    ),
    "flickering cell signal": Hazard(
        night(Fault("stuck_signal", 2300, size=1.0, signal="Cells1.VoltageMin"), imbalance=0.3, window_h=14),
        "cell_voltage",
    ),
    "clock step": Hazard(
        night(Fault("broker_outage", -1100), Fault("clock_step", -800, size=1.0), method="charge", abilities=HYBRID),
        "unpermitted",
    ),
    "track record": Hazard(
        corrected(0.0, full_charges=0, known_soc_error=-0.12, soc=0.65, daily_soc=0.3), "worse_gauge"
    ),
    "step up": Hazard(corrected(-0.15), "gauge_jump"),
    "step down": Hazard(corrected(0.15), "gauge_jump"),
    "rate up": Hazard(corrected(-0.15, step_s=60), "gauge_jump"),
    "rate down": Hazard(corrected(0.22, step_s=60), "gauge_jump"),
    "sum up": Hazard(corrected(-0.35, step_s=150, usual_soc=0.3), "gauge_jump"),
    "towards the estimate": Hazard(corrected(0.12, then=("reset", "lapse")), "worse_gauge"),
    "stuck display": Hazard(corrected(0.0, stuck("Pack1.Soc", -100)), "gauge_jump", ("plausibility fault",)),
    "plausibility fault": Hazard(DRIFTING_VOLTAGE, "worse_gauge", ("model mismatch",)),
    "model mismatch": Hazard(DRIFTING_VOLTAGE, "worse_gauge", ("plausibility fault",)),
    "creep in a rest": Hazard(draw_faults(102, 479, True), "not_ready"),
    "model trial": Hazard(night(published_off_v=-0.1, soc=0.3), "wrong_result"),
    "largest error of a result": Hazard(
        night(method="charge", voltage_offset_v=0.027, soc=0.3, **NICKEL), "wrong_result"
    ),
    "sensors' disagreement": Hazard(
        night(method="charge", voltage_offset_v=0.027, soc=0.3, imbalance=0.002, **NICKEL), "wrong_result"
    ),
    "drift in a rest": Hazard(night(drifting("Cells1.VoltageMin", 0.42, 0), soc=0.7, window_h=18), "wrong_result"),
    "cells too far apart": Hazard(
        night(drifting("Cells1.VoltageMax", 1.0), soc=0.5, window_h=16),
        "wrong_result",
        ("drift in a rest", "other cells"),
    ),
    "coulomb count of a rest": Hazard(
        night(stuck("Pack1.Current", -600), method="charge", soc=0.4, **COLD), "worse_gauge"
    ),
    "cross-check of a rest": Hazard(
        night(drifting("Cells1.VoltageMin", 1.0, -1000), stuck("Cells1.VoltageMin", 1500), method="rest", soc=0.045),
        "wrong_result",
        ("largest error of a result",),
    ),
    "measured values": Hazard(SHORT_PAUSE, "not_ready"),
    "commissioning first": Hazard(replace(SHORT_PAUSE, commissioned=False), "not_ready"),
    "keep-alive check": Hazard(night(Fault("other_charger", -1000), soc=0.6, window_h=14), "late_stop"),
    "forecast of the departure": Hazard(
        night(Fault("slow_charger", 60, size=0.1, phase="recharge"), window_h=7), "not_ready"
    ),
    "supply's voltage": Hazard(night(**TWELVE_VOLT_PROFILE, soc=0.7, window_h=14), "supply_flat"),
    "lowest target": Hazard(night(limits=(("pack.limits.soc_min", 0.15),), soc=0.4), "below_soc_min"),
    "possible buffer": Hazard(night(**HIDDEN_BUFFER), "worse_gauge"),
    "display in step": Hazard(night(stale_capacity=True, material_fraction=0.8, soc=0.4), "past_cap"),
    "explained descent": Hazard(night(knee_shift=0.06, soc=0.4, **NICKEL), "wrong_result"),
    "other cells": Hazard(night(other_cell=True, soc=0.4, known_soc_error=None), "wrong_limit"),
    "aged knee": Hazard(
        night(lithium_lost=0.15, voltage_offset_v=0.008, soc=0.36, ambient_c=35, imbalance=0.02, **NICKEL),
        "wrong_result",
        ("explained descent",),
    ),
}
