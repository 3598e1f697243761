"""What each phase commands, and the chores that keep a parked vehicle alive meanwhile."""

from dataclasses import replace

from cellward.calibration.duration import charge_share
from cellward_edge.calibration.routine.facts import Facts
from cellward_edge.calibration.routine.run import Commands, Packs, Phase, Run

TEST_CHARGE_SOC, WARMING_SHARE = 0.02, 0.01
DERATE_FROM_K, DERATE_TO_K, LEAST_SHARE = 15.0, 3.0, 0.3  # below the circuit's temperature limit
TAPER_FROM_V, TAPER_TO_V = 0.3, 0.15  # above the cells' minimum
RECEIVER_SHARE = 0.8  # of the receiving pack's 30 s limit
REFRESH_AFTER_SHARE, REFRESH_S, REFRESH_SHARE = 0.7, 20.0, 0.02
FEED_S = 1800.0  # long enough for a converter to put back half of a usual low-voltage battery

HOLDING = Commands(stay_awake=True, hold_charger=True, open_contactors=True)


def recharge_soc(run: Run, facts: Facts) -> float:
    """As the BMS shows it. Uncalibrated, the vehicle gets back at least what it came with."""
    wanted = run.booking.ready_soc if run.measurements else max(run.booking.ready_soc, run.came_with_soc)
    if run.untold:  # it goes on showing too much by what was measured
        wanted += max([0.0, *((found.bms_before or 0.0) - found.soc for found in run.measurements[-1:])])
    return min(wanted, facts.abilities.max_soc)


def level_excess(run: Run) -> list[float]:
    """How much fuller than the mean each pack has become since the packs were last level."""
    owed = [removed + bias for removed, bias in zip(run.removed, run.level_bias, strict=True)]
    return [sum(owed) / len(owed) - own for own in owed]


def orders(run: Run, facts: Facts) -> Commands:
    commands = _for_phase(run, facts)
    if not facts.abilities.opens_contactors or commands.helper_loads:
        commands = replace(commands, open_contactors=False)
    return _keep_session(run, facts, _keep_supply(run, facts, commands))


def _for_phase(run: Run, facts: Facts) -> Commands:
    abilities = facts.abilities
    match run.phase:
        case Phase.WAKE | Phase.RELEASE:
            return Commands(stay_awake=True)
        case Phase.WARM:  # the vehicle heats its pack while it is asked to charge
            return replace(_charging(_a_little_more(facts)), charge_share=WARMING_SHARE)
        case Phase.TEST_CHARGE:
            return _charging(_a_little_more(facts))
        case Phase.TEST_MAIN:
            return replace(HOLDING, circuit_main=True)
        case Phase.TEST_BACKUP:
            return replace(HOLDING, circuit_backup=True)
        case Phase.TEST_LOAD:
            return replace(HOLDING, circuit_main=True, circuit_backup=True, circuit_share=1.0)
        case Phase.DISCHARGE:
            taper = _cell_taper(facts, min(facts.readings.each("cell_min_v")))
            cool_k = abilities.circuit_max_c - facts.readings.latest("circuit_temperature_c")
            share = min(taper, _ramp(cool_k, DERATE_TO_K, DERATE_FROM_K))
            helping = bool(abilities.helper_load_w) and taper == 1
            on = replace(HOLDING, circuit_main=True, circuit_backup=True, circuit_share=share)
            return replace(on, helper_loads=helping, balance=abilities.balances)
        case Phase.MOVE:
            return _moving(facts, run.legs[0].packs[0])
        case Phase.LEVEL:
            excess = level_excess(run)
            return _moving(facts, excess.index(max(excess)))
        case Phase.EQUALISE:
            return replace(HOLDING, packs=Packs.SPLIT)
        case Phase.JOIN:
            return replace(HOLDING, packs=Packs.JOIN)
        case Phase.REST:  # a full pack's charger is off already, and a refresh would disturb it
            method = run.legs[0].method
            packs = Packs.SPLIT if method == "transfer" else Packs.FREE
            return replace(HOLDING, packs=packs, hold_charger=method != "charge")
        case Phase.TOP_UP:
            return replace(_charging(1.0), balance=abilities.balances)
        case Phase.RECHARGE:
            return _charging(recharge_soc(run, facts))


def _a_little_more(facts: Facts) -> float:
    return min(1.0, (facts.monitor.bms_soc or 0.0) + TEST_CHARGE_SOC)


def _charging(to_soc: float) -> Commands:
    return Commands(stay_awake=True, charge_to_soc=to_soc, charge_share=1.0)


def _ramp(value: float, low: float, high: float) -> float:
    return round(min(1.0, max(LEAST_SHARE, LEAST_SHARE + (1 - LEAST_SHARE) * (value - low) / (high - low))), 2)


def _cell_taper(facts: Facts, cell_v: float) -> float:
    return _ramp(cell_v - facts.limits.v_min, TAPER_TO_V, TAPER_FROM_V)


def _moving(facts: Facts, donor: int) -> Commands:
    abilities, monitor = facts.abilities, facts.monitor
    receivers = [estimator for number, estimator in enumerate(monitor.estimators) if number != donor]
    accepted_w = min(
        RECEIVER_SHARE * len(receivers) * min(receiver.limits().charge[30].power_w for receiver in receivers),
        abilities.charger_w * charge_share(abilities, monitor.coldest_c),
    )
    share = min(_cell_taper(facts, facts.readings.latest("cell_min_v", donor)), accepted_w / abilities.transfer_w)
    share = round(share, 2) * facts.readings.is_on("packs_split")
    return replace(HOLDING, packs=Packs.SPLIT, transfer_pack=donor, transfer_share=share)


def _keep_supply(run: Run, facts: Facts, commands: Commands) -> Commands:
    """The low-voltage battery is fed only while the traction contactors are closed."""
    run.feed_left_s -= facts.dt_s
    if facts.readings.latest("supply_v") < facts.abilities.supply_feed_v:
        run.feed_left_s = FEED_S
    return replace(commands, open_contactors=False) if run.feed_left_s > 0 else commands


def _keep_session(run: Run, facts: Facts, commands: Commands) -> Commands:
    """A moment's trickle keeps a held charging session from timing out."""
    run.held_s = run.held_s + facts.dt_s if run.commands.hold_charger else 0.0
    run.refresh_left_s -= facts.dt_s
    if facts.abilities.charge_source == "plug" and run.held_s > REFRESH_AFTER_SHARE * facts.abilities.hold_timeout_s:
        run.refresh_left_s = REFRESH_S
    if commands.hold_charger and run.refresh_left_s > 0:
        return replace(commands, hold_charger=False, charge_share=REFRESH_SHARE, charge_to_soc=_a_little_more(facts))
    return commands
