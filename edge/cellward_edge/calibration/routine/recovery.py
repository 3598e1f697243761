"""The recovery: the phases that level and reconnect the packs, recharge the vehicle, and end all commands."""

from dataclasses import dataclass, replace
from statistics import median

from cellward.calibration.duration import charge_share
from cellward.monitoring.bms_error import error_before
from cellward_edge.calibration.routine import adoption
from cellward_edge.calibration.routine.facts import Facts
from cellward_edge.calibration.routine.run import Phase, Run
from cellward_edge.calibration.routine.stage import HOLDING, Charging, Moving, Next, Stage, Stop, charging, ramp
from cellward_edge.supervisor.commands import Commands, Packs
from cellward_edge.supervisor.interlocks import Reaction, circuit_disobeys

LEVEL_WITHIN = 0.003  # of the capacity; packs this close by coulomb counting are level
LEVEL_NUDGE = 0.02  # of the capacity, moved in addition if their voltages still differ
JOIN_FRACTION = 0.7  # of the profile's join_within_v
EQUALISE_S = (10.0, 300.0)  # the shortest and the longest wait for the packs' voltages to agree
CHARGED_WITHIN = 0.002
RUN_AHEAD = 0.02  # a displayed SOC this far above our estimate after the recharge aborts the booking
TAPER_BELOW_MAXIMUM_V = (0.05, 0.1)  # a pack that holds less than was thought fills sooner than its display
FORECAST_OVER_S, HEATER_WORKS_WITHIN_S = 180.0, 1200.0


def recovery_phase(run: Run, facts: Facts) -> Phase:
    """The phase that follows a measurement, a test or a stop, on the way to a recharged vehicle."""
    if facts.readings.is_on("packs_split") and facts.abilities.transfer_w:
        return Phase.LEVEL
    if run.commissioning and not (run.stop_reason or run.has_held):
        return Phase.TOP_UP if run.record.stops_at_soc is None else Phase.REST
    return Phase.TOP_UP if run.approaches and not run.stop_reason else Phase.RECHARGE  # a full charge measures capacity


def recharge_soc(run: Run, facts: Facts) -> float:
    """The displayed SOC to recharge to. Without a result, the vehicle gets back at least what it came with."""
    wanted = run.booking.ready_soc if run.measurements else max(run.booking.ready_soc, run.came_with_soc)
    if run.untold:  # the BMS still over-reads by the measured error, unless it adopted the result late
        measured = max([0.0, *map(error_before, run.measurements[-1:])])
        wanted += median((0.0, measured, facts.monitor.mean_bms_error("soc_low")))
    return min(wanted, facts.abilities.max_soc)


def display_under_reading(run: Run, facts: Facts) -> float:
    """The SOC by which a hybrid's recharge ends early, so that a display that reads low does not overfill it.

    That is possible because a generator runs only on our request. With a result the vehicle is owed its booked charge.
    Without one it is owed only what it came with.
    """
    monitor, abilities = facts.monitor, facts.abilities
    if abilities.charge_source != "generator" or monitor.estimate().faults:
        return 0.0
    room = 0.0 if run.measurements else min(abilities.max_soc, run.booking.ready_soc) - run.came_with_soc
    return max(0.0, -monitor.mean_bms_error("soc_low"), min(-monitor.mean_bms_error(), room))


def soc_shortfall(run: Run, facts: Facts) -> float:
    """The SOC that the recharge still has to add."""
    monitor = facts.monitor
    rounding = max(state.correction.digit for state in monitor.pack_states) * (1 - 1 / len(monitor.pack_states))
    return recharge_soc(run, facts) - (monitor.bms_soc or 0.0) - rounding - display_under_reading(run, facts)


def _are_close(facts: Facts) -> bool:
    volts = facts.readings.each("voltage_v")
    return max(volts) - min(volts) <= JOIN_FRACTION * facts.abilities.join_within_v


class Levelling(Moving):
    """Moves energy out of the fullest pack, until coulomb counting says that the packs are level again."""

    def commands(self, run: Run, facts: Facts) -> Commands:
        return self.from_pack(run.level_excess.index(max(run.level_excess)), facts)

    def advance(self, run: Run, facts: Facts) -> Next:
        pack_wh = facts.monitor.pack.capacity_ah * min(facts.readings.each("voltage_v"))
        moved_per_tick = facts.abilities.transfer_w * facts.dt_s / 3600 / pack_wh
        return Phase.EQUALISE if max(run.level_excess) < max(LEVEL_WITHIN, moved_per_tick) else None


class Equalising(Stage):
    """Waits with no current until the packs' voltages are close enough to reconnect them, or else levels again."""

    def commands(self, run: Run, facts: Facts) -> Commands:
        return replace(HOLDING, packs=Packs.SPLIT)

    def shows_progress(self, run: Run, facts: Facts) -> bool:
        return facts.is_quiet

    def advance(self, run: Run, facts: Facts) -> Next:
        if self.progress_s >= EQUALISE_S[0] and _are_close(facts):
            return Phase.JOIN
        if self.progress_s < EQUALISE_S[1]:
            return None
        volts = facts.readings.each("voltage_v")
        run.level_bias[volts.index(max(volts))] -= LEVEL_NUDGE
        return Phase.LEVEL


class Joining(Stage):
    """Reconnects the packs to each other."""

    def commands(self, run: Run, facts: Facts) -> Commands:
        return replace(HOLDING, packs=Packs.JOIN)

    def shows_progress(self, run: Run, facts: Facts) -> bool:
        return not facts.readings.is_on("packs_split")

    def advance(self, run: Run, facts: Facts) -> Next:
        if self.progress_s:
            return recovery_phase(run, facts)
        return None if _are_close(facts) else Phase.EQUALISE


@dataclass
class Recharging(Charging):
    """Charges to the booked SOC, keeps the displayed SOC right, and forecasts the SOC at departure."""

    taken_ws: float = 0.0
    taken_s: float = 0.0
    """The time since the last forecast, in which the packs took `taken_ws`."""
    warmed_s: float = 0.0
    """The time in this phase at which the cells last became warmer."""

    def commands(self, run: Run, facts: Facts) -> Commands:
        room_v = facts.limits.v_max - max(facts.readings.each("cell_max_v"))
        return replace(charging(recharge_soc(run, facts)), charge_share=ramp(room_v, *TAPER_BELOW_MAXIMUM_V))

    def _forecast(self, run: Run, facts: Facts) -> None:
        monitor, taken_w = facts.monitor, max(0.0, -sum(facts.monitor.powers_w()))
        self.warmed_s = self.elapsed_s if self.warmest_c == monitor.coldest_c else self.warmed_s
        fraction = charge_share(facts.abilities, monitor.coldest_c)
        if facts.abilities.heater_k_per_h and fraction < 1 and self.elapsed_s < self.warmed_s + HEATER_WORKS_WITHIN_S:
            taken_w = facts.charger_w() if fraction else run.charger_w or facts.abilities.charger_w
        self.taken_ws, self.taken_s = self.taken_ws + taken_w * facts.dt_s, self.taken_s + facts.dt_s
        if self.taken_s >= FORECAST_OVER_S:
            mean_w, self.taken_ws, self.taken_s = self.taken_ws / self.taken_s, 0.0, 0.0
            pack_wh = monitor.mean("capacity_ah") * sum(facts.readings.each("voltage_v"))
            reached = monitor.mean("soc") + mean_w * max(0.0, facts.left_s) / 3600 / pack_wh
            run.departure_soc = round(min(reached, run.booking.ready_soc, facts.abilities.max_soc), 3)

    def advance(self, run: Run, facts: Facts) -> Next:
        self._forecast(run, facts)
        charged = soc_shortfall(run, facts) <= CHARGED_WITHIN
        if run.measurements and not (run.untold or run.adopting):
            adoption.keep_in_step(run, facts.monitor)
        if run.adopting or not (charged or facts.abilities.charge_source == "none"):
            return None
        # A BMS whose SOC creeps up seems to count with less capacity, and that has raised our own estimate too.
        ahead = facts.monitor.mean_bms_error("soc_low" if run.bms_creeps else "soc")
        packs = zip(facts.monitor.pack_states, facts.monitor.estimates, strict=True)
        is_clear = run.bms_creeps or any((state.bms_soc or 0.0) > own.soc_high for state, own in packs)
        if run.measurements and not run.untold and ahead > RUN_AHEAD and is_clear:
            return Stop(
                f"Since the result, the BMS has run {100 * ahead:.0f} points ahead of our estimate.", Reaction.RELEASE
            )
        return Phase.RELEASE


class Releasing(Stage):
    """Sends "all off" for long enough to see whether the discharge circuit obeys."""

    def commands(self, run: Run, facts: Facts) -> Commands:
        return Commands()

    def shows_progress(self, run: Run, facts: Facts) -> bool:
        heard = not facts.abilities.circuit_w or facts.readings.is_fresh("circuit_current_a")
        return heard and not circuit_disobeys(facts.supervisor.inputs)

    def advance(self, run: Run, facts: Facts) -> Next:
        return None
