"""The calibration's state machine. docs/safety.md has its diagram.

Each tick: count, check the interlocks, let the present phase decide whether it is over, give orders.
"""

from collections.abc import Callable

from cellward.calibration import duration
from cellward.calibration.plan import choose
from cellward_edge.calibration.routine import measurement
from cellward_edge.calibration.routine.facts import Facts
from cellward_edge.calibration.routine.interlocks import CIRCUIT_FLOWING_A, Reaction, tripped
from cellward_edge.calibration.routine.orders import level_excess, orders, recharge_soc
from cellward_edge.calibration.routine.run import WAY_BACK, Commands, Leg, Phase, Run

WAKE_WITHIN_S, CHECKED_FOR_S = 30.0, 6.0  # the second outlasts every interlock's delay
TEST_CHARGE_S, TEST_CHARGE_SHARE = 15.0, 0.04
SLOW_CHARGER_SHARE = 0.9
SWITCH_TEST_S, LOAD_TEST_S, LOAD_SEEN_SHARE = 4.0, 4.0, 0.5
FULL_C_RATE, FULL_FOR_S = 0.02, 20.0
RETRIES, RETRY_DEEPER = 2, 0.01
LEVEL_WITHIN, LEVEL_NUDGE, JOIN_SHARE = 0.003, 0.01, 0.7
EQUALISE_S = (10.0, 300.0)
CHARGED_WITHIN, OWED_SOC = 0.002, 0.02
RETURNS = 4  # each wakes the vehicle, which costs its low-voltage battery
ADOPT_WITHIN_S, ADOPTED_WITHIN, ADOPTABLE_WIDTH = 150.0, 0.005, 0.06
JOIN_WITHIN_S, RELEASE_S = 150.0, 5.0
REPLAN_EVERY_S = 60.0


def step(run: Run, facts: Facts) -> bool:
    """One tick, which leaves its orders in `run.commands`. False once the run is over."""
    _count(run, facts)
    patient = run.phase_s < WAKE_WITHIN_S or not run.commands.stay_awake
    waking = run.phase is Phase.WAKE and patient and not run.steady_s and facts.stale_signals()
    if not waking:
        _update_way_back(run, facts)
        _follow_adoption(run, facts)
        if lock := tripped(run, facts):
            cause = facts.withdrawn if lock.name == "cancelled" else lock.threshold
            stop(run, facts, f"Stopped by the interlock “{lock.name}”: {cause}.", lock.reaction)
        elif run.phase is not Phase.RELEASE:
            _PHASES[run.phase](run, facts)
    run.commands = orders(run, facts)
    # A release lasts long enough to send "all off", and to see whether the circuit obeys.
    return run.phase is not Phase.RELEASE or run.phase_s < RELEASE_S or (bool(run.tripping_s) and not run.alarm)


def stop(run: Run, facts: Facts, reason: str, reaction: Reaction = Reaction.RETURN) -> None:
    if reaction is Reaction.ALARM:
        run.alarm, run.stop_reason = True, reason
    run.stop_reason = run.stop_reason or reason
    if reaction is Reaction.RETURN and run.started:
        _go_back(run, facts)
    elif run.phase is not Phase.RELEASE:
        run.enter(Phase.RELEASE)


def resume(run: Run) -> None:
    """After a restart nothing is taken for granted: the run wakes the vehicle and proves everything again."""
    if run.stop_reason:
        run.legs = []
    if run.phase is not Phase.RELEASE:
        run.enter(Phase.WAKE)
    run.tripping_s, run.commands = {}, Commands()


def owes_charge(run: Run, facts: Facts) -> bool:
    """After a release a charger goes on by itself, but a generator runs only on request."""
    short = (facts.monitor.bms_soc or 0.0) < recharge_soc(run, facts) - OWED_SOC
    may = run.started and not run.alarm and run.returns < RETURNS and not facts.readings.is_on("packs_split")
    return facts.abilities.charge_source == "generator" and short and may


def return_to_recharge(run: Run) -> None:
    run.enter(Phase.WAKE)
    run.returns, run.legs, run.tripping_s, run.commands = run.returns + 1, [], {}, Commands()


def _count(run: Run, facts: Facts) -> None:
    monitor, dt_s = facts.monitor, facts.dt_s
    run.phase_s += dt_s
    if not run.removed:
        run.removed, run.level_bias = [0.0] * len(monitor.estimates), [0.0] * len(monitor.estimates)
    if facts.stale_signals():
        return
    for pack, estimate in enumerate(monitor.estimates):
        current_a = facts.readings.mean("current_a", pack) - estimate.current_offset_a
        run.removed[pack] += current_a * dt_s / 3600 / monitor.pack.capacity_ah
    if run.commands.loading:
        run.burned_kwh += max(0.0, sum(monitor.powers_w())) * dt_s / 3.6e6
    if run.commands.circuit_on:
        shown_c, first = facts.readings.latest("circuit_temperature_c"), not run.circuit_on_s
        run.circuit_c = shown_c if first or shown_c == run.circuit_c else None
        run.circuit_on_s += dt_s
    volts = facts.readings.each("cell_min_v") + facts.readings.each("voltage_v")
    if volts != run.still_v:
        run.still_v, run.still_since = volts, max(run.removed)


def _update_way_back(run: Run, facts: Facts) -> None:
    """The worst-case time to be ready, if we turned back now."""
    run.way_back_valid_s -= facts.dt_s
    if run.way_back_valid_s > 0 or not run.started or run.phase in (Phase.RECHARGE, Phase.RELEASE):
        return
    situation = facts.situation(run)
    case = situation.case(worst=True)
    # The estimate may have been wrong from the start, so the count from the start has a say too.
    soc = min(facts.monitor.mean("soc_low"), run.start_soc_low - sum(run.removed) / len(run.removed))
    level_s = (
        duration.transfer_s(case, max(level_excess(run)))
        if run.legs and run.method == "transfer" and run.phase not in WAY_BACK
        else 0.0
    )
    charge_s = (
        duration.charge_s(case, max(0.0, soc), situation.ready_soc, level_s) if situation.abilities.charger_w else 0.0
    )
    run.way_back_s, run.way_back_valid_s = min(level_s + charge_s, duration.LONGEST_CHARGE_S), REPLAN_EVERY_S


def _follow_adoption(run: Run, facts: Facts) -> None:
    """The BMS is told until it shows the result. An estimate that has lost its certainty is not passed on."""
    estimates = facts.monitor.estimates
    run.adopting = [
        pack
        for pack in run.adopting
        if not abs(facts.readings.latest("bms_soc", pack) - estimates[pack].soc) < ADOPTED_WITHIN
    ]
    run.adopt_left_s -= facts.dt_s
    vague = any(estimates[pack].soc_high - estimates[pack].soc_low > ADOPTABLE_WIDTH for pack in run.adopting)
    if run.adopting and (vague or run.adopt_left_s <= 0):
        run.adopting, run.untold = [], True
        run.stop_reason = run.stop_reason or "The BMS did not take over the measured SOC."


def _plan(run: Run, facts: Facts) -> bool:
    """Choose the cheapest method that fits the time left. False if there is none."""
    choice = choose(facts.situation(run), facts.left_s, up_to=run.booking.method)
    if (plan := choice.plan) is None:
        stop(run, facts, choice.reason)
        return False
    packs = list(facts.readings.packs)
    run.legs = [Leg("transfer", [pack]) for pack in packs] if plan.method == "transfer" else [Leg(plan.method, packs)]
    if plan.ends_full and plan.method != "charge":
        run.legs.append(Leg("charge", packs))
    if run.method != plan.method:
        run.method, run.reason, run.best_s, run.worst_s = (
            plan.method,
            choice.reason,
            plan.best_s,
            plan.worst_s,
        )
    return True


def _wake(run: Run, facts: Facts) -> None:
    run.steady_s += facts.dt_s
    if run.steady_s < CHECKED_FOR_S or run.tripping_s:
        return
    monitor = facts.monitor
    if run.started and (not run.legs or run.measurements or facts.readings.is_on("packs_split")):
        if run.legs:
            run.stop_reason = run.stop_reason or "The agent restarted, and the run could not go on."
        _go_back(run, facts)
    elif facts.readings.is_on("packs_split"):
        stop(run, facts, "The packs are not connected to each other.")
    elif _plan(run, facts):
        run.start_soc_low, run.start_soc_high = monitor.mean("soc_low"), monitor.mean("soc_high")
        run.came_with_soc, run.removed = max(run.came_with_soc, monitor.bms_soc or 0.0), [0.0] * len(run.removed)
        run.started, run.still_since = True, 0.0
        run.enter(Phase.WARM if run.method in ("discharge", "transfer") else _first_phase(run.legs[0]))


def _first_phase(leg: Leg) -> Phase:
    return {"rest": Phase.REST, "charge": Phase.TOP_UP, "transfer": Phase.MOVE, "discharge": Phase.DISCHARGE}[
        leg.method
    ]


def _warm(run: Run, facts: Facts) -> None:
    """Cold cells would hide a slow charger from the test."""
    if not duration.needs_warming(facts.abilities, facts.monitor.coldest_c):
        run.enter(Phase.TEST_CHARGE)


def _test_charge(run: Run, facts: Facts) -> None:
    abilities, taken_w = facts.abilities, -sum(facts.monitor.powers_w())
    run.steady_s = run.steady_s + facts.dt_s if taken_w > TEST_CHARGE_SHARE * abilities.charger_w else 0.0
    if run.steady_s >= TEST_CHARGE_S:
        run.charger_w = abilities.charger_w if taken_w >= SLOW_CHARGER_SHARE * abilities.charger_w else taken_w
        if _plan(run, facts):
            run.target_soc = facts.monitor.battery().targets.low or 0.0
            run.enter(Phase.TEST_MAIN if run.method == "discharge" else _first_phase(run.legs[0]))
    elif not run.steady_s and run.phase_s > duration.PROOF_S[1]:
        stop(run, facts, "The test charge failed, so nothing was discharged.", Reaction.RELEASE)


def _test_switch(run: Run, facts: Facts) -> None:
    """With one switch closed alone, no current may flow: that proves the other one."""
    if run.phase_s < SWITCH_TEST_S or run.tripping_s:
        return
    name = "main" if run.phase is Phase.TEST_MAIN else "backup"
    if (
        not facts.readings.is_on(f"circuit_{name}_closed")
        or facts.readings.latest("circuit_current_a") > CIRCUIT_FLOWING_A
    ):
        stop(run, facts, f"The circuit failed its test with the {name} switch closed alone.")
    else:
        run.idle_w = sum(facts.monitor.powers_w())
        run.enter(Phase.TEST_BACKUP if run.phase is Phase.TEST_MAIN else Phase.TEST_LOAD)


def _test_load(run: Run, facts: Facts) -> None:
    if run.phase_s < LOAD_TEST_S:
        return
    if sum(facts.monitor.powers_w()) - run.idle_w < LOAD_SEEN_SHARE * facts.abilities.circuit_w:
        stop(run, facts, "The pack's current sensor did not see the circuit's load.")
    elif not run.tripping_s:
        run.enter(Phase.DISCHARGE)


def _unload(run: Run, facts: Facts) -> None:
    """Until the weakest cell's own voltage says that it is on the steep part, wherever the count is."""
    leg, estimators = run.legs[0], facts.monitor.estimators
    socs = [estimators[pack].read_rest(facts.readings.latest("cell_min_v", pack)).soc for pack in leg.packs]
    run.target_soc = facts.monitor.battery().targets.low or run.target_soc  # the curve is still being learned
    if min(socs) <= run.target_soc - leg.deeper:
        run.enter(Phase.REST)


def _top_up(run: Run, facts: Facts) -> None:
    monitor = facts.monitor
    ebbed = -sum(facts.readings.each("current_a")) < FULL_C_RATE * monitor.pack.capacity_ah * len(monitor.estimates)
    full = ebbed and any(
        estimator.read_rest(cell_v).soc >= (monitor.battery().targets.top or 1.0)
        for estimator, cell_v in zip(monitor.estimators, facts.readings.each("cell_max_v"), strict=True)
    )
    run.steady_s = run.steady_s + facts.dt_s if full else 0.0
    if run.steady_s >= FULL_FOR_S:
        run.enter(Phase.REST)


def _rest(run: Run, facts: Facts) -> None:
    readings, leg, monitor = facts.readings, run.legs[0], facts.monitor
    disturbed = run.commands.charge_to_soc or run.tripping_s
    if disturbed or (run.trace and run.phase_s < run.trace[-1][0] + measurement.TRACE_EVERY_S):
        return
    point = run.phase_s, readings.each("cell_min_v") + readings.each("cell_max_v")
    run.trace = [*run.trace[-measurement.TRACE_POINTS :], point]
    count = len(monitor.estimates)
    traces = {pack: [(at_s, volts[pack], volts[count + pack]) for at_s, volts in run.trace] for pack in leg.packs}
    if not all(measurement.settled(monitor.estimators[pack], trace) for pack, trace in traces.items()):
        if run.phase_s > duration.longest_rest_s(monitor.coldest_c):
            stop(run, facts, "The voltage did not settle.")
        return
    found = {pack: measurement.read_finally(monitor.estimators[pack], trace) for pack, trace in traces.items()}
    if refusal := next((reading.refusal for reading in found.values() if reading.refusal), None):
        if leg.method in ("discharge", "transfer") and leg.tries < RETRIES:
            leg.tries, leg.deeper = (
                leg.tries + 1,
                leg.deeper + min(RETRY_DEEPER * 2**leg.tries, run.target_soc / 4),
            )
            run.enter(_first_phase(leg))
        else:
            stop(run, facts, f"The measurement was refused: {refusal}.")
        return
    run.measurements += [measurement.adopt(monitor, pack, reading, run.phase_s) for pack, reading in found.items()]
    run.untold = "adopt_soc" not in monitor.profile.commands
    run.adopting, run.adopt_left_s = run.legs.pop(0).packs * (not run.untold), ADOPT_WITHIN_S
    if run.legs and not (leg.method == "transfer" and run.legs[0].method == "charge"):
        run.enter(_first_phase(run.legs[0]))
    else:
        _go_back(run, facts)


def _go_back(run: Run, facts: Facts) -> None:
    if facts.readings.is_on("packs_split"):
        run.enter(Phase.LEVEL)
    elif run.legs and not run.stop_reason:  # the full charge that measures capacity
        run.enter(Phase.TOP_UP)
    else:
        run.enter(Phase.RECHARGE)


def _level(run: Run, facts: Facts) -> None:
    if max(level_excess(run)) < max(LEVEL_WITHIN, _moved_per_tick(facts)):
        run.enter(Phase.EQUALISE)
    _give_up_when_late(run, facts)


def _moved_per_tick(facts: Facts) -> float:
    pack_wh = facts.monitor.pack.capacity_ah * min(facts.readings.each("voltage_v"))
    return facts.abilities.transfer_w * facts.dt_s / 3600 / pack_wh


def _equalise(run: Run, facts: Facts) -> None:
    """The count has levelled the packs. Only their voltages, with nothing flowing, may join them."""
    volts = facts.readings.each("voltage_v")
    close = max(volts) - min(volts) <= JOIN_SHARE * facts.abilities.join_within_v
    if run.phase is Phase.JOIN and not facts.readings.is_on("packs_split"):
        _go_back(run, facts)
    elif run.phase is Phase.JOIN and not close:
        run.enter(Phase.EQUALISE)
    elif run.phase is Phase.EQUALISE and close and run.phase_s >= EQUALISE_S[0]:
        run.enter(Phase.JOIN)
    elif run.phase is Phase.EQUALISE and run.phase_s >= EQUALISE_S[1]:
        run.level_bias[volts.index(max(volts))] -= 2 * LEVEL_NUDGE
        run.enter(Phase.LEVEL)
    _give_up_when_late(run, facts)


def _recharge(run: Run, facts: Facts) -> None:
    charged = (facts.monitor.bms_soc or 0.0) >= recharge_soc(run, facts) - CHARGED_WITHIN
    charged = charged or facts.abilities.charge_source == "none"
    if charged and not run.adopting:
        run.enter(Phase.RELEASE)
    elif facts.left_s <= 0:
        stop(run, facts, "The vehicle was not charged again by the end of the window.", Reaction.RELEASE)


def _give_up_when_late(run: Run, facts: Facts) -> None:
    """While the packs are apart the charger is held, so this may not go on into the time to recharge."""
    if run.phase is Phase.JOIN and run.phase_s > JOIN_WITHIN_S:
        stop(run, facts, "The vehicle did not reconnect its packs.", Reaction.RELEASE)
    elif run.phase is not Phase.RECHARGE and facts.left_s <= run.way_back_s:
        stop(run, facts, "The packs could not be levelled in time.", Reaction.RELEASE)


_PHASES: dict[Phase, Callable[[Run, Facts], None]] = {
    Phase.WAKE: _wake,
    Phase.WARM: _warm,
    Phase.TEST_CHARGE: _test_charge,
    Phase.TEST_MAIN: _test_switch,
    Phase.TEST_BACKUP: _test_switch,
    Phase.TEST_LOAD: _test_load,
    Phase.DISCHARGE: _unload,
    Phase.MOVE: _unload,
    Phase.TOP_UP: _top_up,
    Phase.REST: _rest,
    Phase.LEVEL: _level,
    Phase.EQUALISE: _equalise,
    Phase.JOIN: _equalise,
    Phase.RECHARGE: _recharge,
}
