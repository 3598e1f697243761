"""Sends a measured SOC to the BMS until it adopts it, and keeps the displayed SOC right during the recharge."""

from collections.abc import Iterable

from cellward.estimation.soc.advice import advised_soc
from cellward.monitoring.bms_error import error_before
from cellward_edge.battery.monitor import Monitor
from cellward_edge.calibration.routine.run import Run

ADOPT_WITHIN_S = 150.0  # how long the BMS is sent a value before we give up
ADOPTED_WITHIN = 0.005  # a displayed SOC this close to the sent one has adopted it
ADOPTABLE_WIDTH = 0.06  # an estimate with a wider interval is not sent
IN_STEP_WITHIN = 0.012  # in a recharge, the displayed SOC is set again once it is this far from where it should be
CLEARLY_WORN = 0.87  # a state of health; with nothing to go by, our estimate of it is 0.9


def begin(run: Run, monitor: Monitor, packs: list[int], one_by_one: bool) -> None:
    """Start sending the result to the BMS of these packs.

    Packs that are measured one by one may err in opposite ways, so they get their results together, in the recharge.
    """
    can_be_set = "adopt_soc" in monitor.profile.commands
    run.untold = not can_be_set or (one_by_one and len(run.measurements) < len(monitor.estimates))
    may_hide_a_buffer = any(monitor.estimators[pack].possible_buffer for pack in packs)
    if not can_be_set:
        run.remark = "The BMS was not told, since the profile has no adopt_soc."
    elif may_hide_a_buffer:
        run.remark = (
            "The display may hide a buffer of the maker's, so it was corrected only as far as no buffer could "
            "explain its error. State pack.window in the profile to have it corrected fully."
        )
    if run.untold or one_by_one:
        return
    if may_hide_a_buffer:
        correct_into_interval(run, monitor, packs)
    else:
        _start_sending(run, monitor, packs, {})


def correct_into_interval(run: Run, monitor: Monitor, packs: Iterable[int]) -> None:
    """Move each displayed SOC that lies outside our interval into it, which takes it no further from the truth."""
    beside = {}
    for pack in packs:
        shown, estimate = monitor.readings.latest("bms_soc", pack), monitor.estimates[pack]
        advised = advised_soc(shown, *estimate[:3], monitor.estimators[pack].possible_buffer)
        if advised is not None and abs(advised - shown) > 2 * ADOPTED_WITHIN and not estimate.faults:
            beside[pack] = advised - estimate.soc
    _start_sending(run, monitor, beside, beside)


def _counts_with_too_much(monitor: Monitor, pack: int) -> bool:
    """Whether the pack clearly holds less than the capacity that its BMS counts with."""
    estimate, bms_ah = monitor.estimates[pack], monitor.estimators[pack].learned().bms_capacity_ah
    most_ah = min(estimate.capacity_high_ah, estimate.capacity_ah / CLEARLY_WORN)
    return most_ah < min(monitor.pack.capacity_ah, bms_ah or 0.0)


def _uncorrected_error(run: Run, pack: int) -> float:
    """The BMS's error at the measurement, if not yet corrected. Unlike later errors, it is free of our capacity's."""
    found = [] if pack in run.corrected_by else [one for one in run.measurements if one.pack == pack]
    return error_before(found[-1]) if found else 0.0


def keep_in_step(run: Run, monitor: Monitor) -> None:
    """Correct the displayed SOC during the recharge, which the vehicle ends by that SOC.

    A display that runs ahead leaves the vehicle short, and one that lags overfills it. But it may be our capacity that
    is wrong. So a display is raised only into our interval, or for a worn pack by as much as the result has lowered it,
    which leaves the vehicle the charge that it would have had without us.
    """
    beside = {}
    for pack, estimate in enumerate(monitor.estimates):
        ahead = monitor.bms_error(pack)
        if estimate.faults or monitor.has_plausibility_fault(pack):
            continue
        may_rise = run.corrected_by.get(pack, 0.0) if _counts_with_too_much(monitor, pack) else 0.0
        target = min(0.0, max(ahead + may_rise - _uncorrected_error(run, pack), estimate.soc_low - estimate.soc))
        target = target if abs(target) <= abs(ahead) else min(0.0, ahead)  # no step leads away from our estimate
        if abs(ahead - target) > IN_STEP_WITHIN:
            beside[pack] = target
    if any(monitor.estimators[pack].possible_buffer for pack in beside):
        correct_into_interval(run, monitor, beside)
    elif beside:
        _start_sending(run, monitor, beside, beside)


def _start_sending(run: Run, monitor: Monitor, packs: Iterable[int], beside_estimate: dict[int, float]) -> None:
    run.adopting, run.beside_estimate, run.adopt_left_s = list(packs), beside_estimate, ADOPT_WITHIN_S
    for pack in run.adopting:
        run.corrected_by[pack] = run.corrected_by.get(pack, 0.0) + _left_to_correct(run, monitor, pack)


def _left_to_correct(run: Run, monitor: Monitor, pack: int) -> float:
    """The displayed SOC less the SOC that the BMS is sent."""
    return monitor.readings.latest("bms_soc", pack) - soc_to_send(run, monitor, pack)


def soc_to_send(run: Run, monitor: Monitor, pack: int) -> float:
    return monitor.estimates[pack].soc + run.beside_estimate.get(pack, 0.0)


def follow(run: Run, monitor: Monitor, dt_s: float) -> None:
    """Go on sending until the BMS shows the SOC. Give up after a time, or if our estimate has become uncertain."""
    for pack in list(run.adopting):
        if abs(_left_to_correct(run, monitor, pack)) < ADOPTED_WITHIN:
            run.adopting.remove(pack)
            monitor.bms_was_set(pack)
    run.adopt_left_s -= dt_s
    fresh = (monitor.estimates[pack] for pack in run.adopting if pack not in run.beside_estimate)
    if run.adopting and (run.adopt_left_s <= 0 or any(one.soc_high - one.soc_low > ADOPTABLE_WIDTH for one in fresh)):
        run.adopting, run.untold = [], True
        run.stop_reason = run.stop_reason or "The BMS did not take over the measured SOC."


def give_up(run: Run, monitor: Monitor) -> None:
    """Stop sending after a restart. The BMS may have followed meanwhile, so its change must not count as charge."""
    for pack in run.adopting:
        monitor.bms_was_set(pack)
        run.untold, run.stop_reason = True, run.stop_reason or "The gateway restarted while it told the BMS the result."
    run.adopting = []
