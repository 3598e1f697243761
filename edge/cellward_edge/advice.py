"""The advice that the agent sends to the BMS: SOC, capacity and power limits."""

from statistics import median

from cellward.estimation.soc.advice import widened_by_buffer
from cellward_edge.battery.monitor import Monitor
from cellward_edge.bus.routes import Key
from cellward_edge.calibration.routine.adoption import soc_to_send
from cellward_edge.calibration.routine.run import Phase, Run

NEARLY_FULL = 0.98  # of SOC; above it, a charging BMS is about to reset its SOC by itself
# A failed check of the cell model counts for this long, since at a low SOC a wrong chemistry's model passes it.
MODEL_SUSPECT_FOR_S = 86400.0


def advice(monitor: Monitor, run: Run | None, dt_s: float) -> dict[Key, float]:
    """The values to send in this tick, by quantity and pack.

    A pack with a sensor fault gets none. A parked vehicle gets none outside a calibration, except to undo an SOC
    correction, since our frames would keep it awake.
    """
    values: dict[Key, float] = {}
    for pack, estimate in enumerate(monitor.estimates):
        if monitor.pack_states[pack].silent_s or not monitor.awake:
            continue
        soc_to_set = _soc_to_take_over(monitor, run, pack, dt_s)
        quiet = estimate.faults or (monitor.activity == "parked" and not run)
        if quiet and soc_to_set is None:
            continue
        values |= {(name, pack): getattr(estimate, name) for name in ("soc_low", "soc_high", "capacity_ah")}
        values["adopt_soc", pack], values["soc", pack] = (
            soc_to_set is not None,
            estimate.soc if soc_to_set is None else soc_to_set,
        )
        # Limits from a wrong SOC or a wrong model could stop the charger, or the drive.
        if not (
            quiet or monitor.has_plausibility_fault(pack) or monitor.may_have_other_cells(pack, MODEL_SUSPECT_FOR_S)
        ):
            limits = monitor.pack_limits(pack)
            for way, by_horizon in (("discharge", limits.discharge), ("charge", limits.charge)):
                values |= {(f"{way}_{seconds}s_w", pack): limit.power_w for seconds, limit in by_horizon.items()}
    return values


def _soc_to_take_over(monitor: Monitor, run: Run | None, pack: int, dt_s: float) -> float | None:
    """The SOC that the BMS should adopt now, if any: a calibration's result, or one step of the SOC correction."""
    if run and pack in run.adopting and run.phase is not Phase.RELEASE:  # by then a driver may have the vehicle
        return None if monitor.estimates[pack].faults else soc_to_send(run, monitor, pack)
    only_charges = run and run.phase in (Phase.TOP_UP, Phase.RECHARGE) and not run.measurements
    return _corrected_soc(monitor, pack, dt_s) if (only_charges and monitor.activity == "charging") or not run else None


def _corrected_soc(monitor: Monitor, pack: int, dt_s: float) -> float | None:
    """The next step of the SOC correction between calibrations, which goes only as far as our track record allows."""
    pack_state, own = monitor.pack_states[pack], monitor.own_soc
    if monitor.estimates[pack].faults or monitor.has_plausibility_fault(pack):  # our estimate is then no guide
        return None
    if own is None or pack_state.display_slept or not monitor.readings.is_fresh("bms_soc", pack):
        return None
    advised = monitor.advised_soc() if monitor.profile.steer_bms else None
    wanted = 0.0 if advised is None else advised - own
    is_nearly_full = monitor.activity == "charging" and monitor.mean("soc") > NEARLY_FULL  # the BMS is about to reset
    if monitor.activity == "parked" or is_nearly_full:
        wanted = median((0.0, wanted, pack_state.correction.offset))
    soc, buffer = monitor.estimates[pack].soc, monitor.estimators[pack].possible_buffer
    shown = monitor.readings.latest("bms_soc", pack)
    on_its_scale = median((shown, *widened_by_buffer(soc, soc, buffer)))
    return pack_state.correction.next_soc(wanted, on_its_scale - shown, dt_s)
