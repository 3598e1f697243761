"""Having the BMS take over a measured SOC."""

from cellward_edge.battery.monitor import Monitor
from cellward_edge.calibration.routine.run import Run

ADOPT_WITHIN_S, ADOPTED_WITHIN, ADOPTABLE_WIDTH = 150.0, 0.005, 0.06
MOST_HARM = 0.015


def begin(run: Run, monitor: Monitor, packs: list[int]) -> None:
    """Packs that are measured one by one may err in opposite ways. Then none is told until all can be."""
    run.untold = "adopt_soc" not in monitor.profile.commands
    if run.untold:
        return
    errors = {pack: monitor.readings.latest("bms_soc", pack) - monitor.estimates[pack].soc for pack in packs}
    more_to_come = bool(run.legs) and run.legs[0].method == "transfer"
    if more_to_come and (run.held_back or _could_harm(monitor, sum(errors.values()))):
        run.held_back |= errors
        return
    # The BMS's own count has carried such a result this far, and ours may have another capacity.
    run.beside_estimate = {
        pack: monitor.readings.latest("bms_soc", pack) - error - monitor.estimates[pack].soc
        for pack, error in run.held_back.items()
    }
    run.adopting, run.held_back, run.adopt_left_s = [*run.held_back, *packs], {}, ADOPT_WITHIN_S


def _could_harm(monitor: Monitor, error: float) -> bool:
    shown = monitor.bms_soc or 0.0
    corrected, truths = shown - error / len(monitor.estimates), (monitor.mean("soc_low"), monitor.mean("soc_high"))
    return any(abs(corrected - truth) - abs(shown - truth) > MOST_HARM for truth in truths)


def soc_to_tell(run: Run, monitor: Monitor, pack: int) -> float:
    return monitor.estimates[pack].soc + run.beside_estimate.get(pack, 0.0)


def follow(run: Run, monitor: Monitor, dt_s: float) -> None:
    """The BMS is told until it shows the result. An estimate that has lost its certainty is not passed on."""
    for pack in list(run.adopting):
        if abs(monitor.readings.latest("bms_soc", pack) - soc_to_tell(run, monitor, pack)) < ADOPTED_WITHIN:
            run.adopting.remove(pack)
            monitor.bms_was_set(pack)
    run.adopt_left_s -= dt_s
    fresh = (monitor.estimates[pack] for pack in run.adopting if pack not in run.beside_estimate)
    if run.adopting and (run.adopt_left_s <= 0 or any(one.soc_high - one.soc_low > ADOPTABLE_WIDTH for one in fresh)):
        run.adopting, run.untold = [], True
        run.stop_reason = run.stop_reason or "The BMS did not take over the measured SOC."


def give_up(run: Run, monitor: Monitor) -> None:
    """After a restart nobody knows whether the BMS had followed, so its change across the gap is no charge."""
    for pack in run.adopting:
        monitor.bms_was_set(pack)
        run.untold, run.stop_reason = True, run.stop_reason or "The agent restarted while it told the BMS the result."
    run.adopting = []
