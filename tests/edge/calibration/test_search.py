"""From every phase, whatever the signals say: loads end, and the charger is free, within the stated times."""

from functools import cache
from itertools import product

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cellward.messages import Booking, Commissioning, Desired
from cellward_depot.campaign.gateway import install
from cellward_depot.profiles import profile_settings
from cellward_edge.agent import Agent
from cellward_edge.calibration.routine import planning
from cellward_edge.calibration.routine.facts import Facts
from cellward_edge.calibration.routine.run import Approach, Phase, Run
from cellward_edge.profile import PACK_SIGNALS, Profile
from cellward_edge.supervisor.commands import Commands
from cellward_sim.spec import BUS, VehicleSpec

START, WINDOW_S = 1_800_000_000.0, 6 * 3600.0
FREE_AFTER_WINDOW_S = 60.0
HEALTHY = {
    **dict.fromkeys(("key_on", "speed_kmh", "isolation_fault", "bms_fault", "charger_fault", "packs_split"), 0),
    **dict.fromkeys(("circuit_main_closed", "circuit_backup_closed", "circuit_current_a", "current_a"), 0),
    "plugged": 1,
    "supply_v": 12.6,
    "coolant_lpm": 12,
    "circuit_temperature_c": 30,
    "ambient_c": 20,
    "voltage_v": 192 * 3.28,
    "cell_min_v": 3.275,
    "cell_max_v": 3.285,
    "bms_soc": 0.3,
    "temperature_c": 20,
    "temperature_max_c": 21,
}
# A signal's value that must end everything, and the seconds that it may take. None is silence.
CAUSES = [
    *((name, 1, 1) for name in ("key_on", "speed_kmh", "isolation_fault", "bms_fault")),
    *((name, None, 3) for name in HEALTHY if name != "ambient_c"),
    ("plugged", 0, 1),
    ("charger_fault", 1, 6),
    ("supply_v", 11.0, 6),
    ("cell_min_v", 2.4, 4),
    ("cell_max_v", 3.7, 1),
    ("temperature_max_c", 59, 3),
    ("temperature_c", -45, 3),
]
# Values that lead each phase on, mislead it, or keep it waiting.
VALUES = {
    "current_a": (0, 32, 64, -80, 500),
    "voltage_v": (192 * 3.28, 192 * 3.1, 192 * 3.5),
    "cell_min_v": (3.275, 3.09, 2.7, 3.49),
    "cell_max_v": (3.285, 3.11, 3.51),
    "bms_soc": (0.3, 0.05, 1.0),
    "temperature_c": (20, 5, 6, 14.5),
    "packs_split": (0, 1),
    "circuit_main_closed": (0, 1),
    "circuit_backup_closed": (0, 1),
    "circuit_current_a": (0, 60),
    "circuit_temperature_c": (30, 60, 95),
    "supply_v": (12.6, 12.0),
}


@cache
def profile(cells):
    spec = VehicleSpec(packs=2, capacity_ah=200, abilities=BUS.model_copy(update={"transfer_w": 40e3, "max_soc": 1}))
    return Profile.model_validate(profile_settings(spec, cells / "lfp.json"))


class InPhase:
    """An agent that has been put into a phase of a started run."""

    def __init__(self, cells, phase):
        self.agent, self.now = Agent(profile(cells), START, transmit=True), START
        runner, moves = self.agent.runner, phase in (Phase.MOVE, Phase.LEVEL, Phase.EQUALISE, Phase.JOIN)
        self.signals = HEALTHY | {"packs_split": int(moves)}
        booking = Booking(id="one", start=START, ready_by=START + WINDOW_S, ready_soc=0.5, method="discharge")
        self.agent.receive(Desired(revision=1, bookings=[booking]))
        self.tick(1)
        method = "transfer" if moves else "charge" if phase is Phase.TOP_UP else "discharge"
        run = Run(
            booking, "cloud", started=True, method=method, approaches=[Approach(method, [0] if moves else [0, 1])]
        )
        run.removed, run.level_bias, run.start_soc_low = [0.1, -0.1], [0.0, 0.0], 0.3
        install(self.agent, Commissioning(at=0, profile="any"), START)
        runner._begin(run)
        runner.supervisor.grant(planning.budget(run, Facts(self.agent.monitor, runner.supervisor, 1, WINDOW_S)))
        runner.routine._enter(phase)
        self.tick(1)

    def tick(self, dt_s):
        self.now += dt_s
        given = [(name, value) for name, value in self.signals.items() if value is not None]
        heard = [((name, pack), value) for name, value in given for pack in range(1 + (name in PACK_SIGNALS))]
        self.agent.step(self.now, dt_s, heard)
        self.agent.mark_saved()

    @property
    def commands(self):
        return self.agent.runner.commands or Commands()


@pytest.mark.parametrize("phase", Phase)
def test_from_every_phase_each_cause_to_stop_ends_all_commands_within_its_time(cells, phase):
    for name, value, within_s in CAUSES:
        one = InPhase(cells, phase)
        assert (one.commands != Commands()) == (phase is not Phase.RELEASE)
        one.signals[name] = value
        for _ in range(within_s):
            one.tick(1)
        assert one.commands == Commands(), (name, value)


CHANGES = st.lists(
    st.tuples(
        st.sampled_from([pair for name, values in VALUES.items() for pair in product([name], values)]),
        st.integers(0, 3),
    ),
    max_size=40,
)


@settings(max_examples=120)
@given(st.sampled_from(Phase), CHANGES, st.booleans())
def test_whatever_the_signals_say_no_hold_reaches_into_the_recharge_and_nothing_outlasts_the_window(
    cells, phase, changes, obeys
):
    one = InPhase(cells, phase)
    recharge_s = one.agent.runner.supervisor.inputs.budget.recharge_s
    assert recharge_s > 600
    ticks = [(change, (1, 1, 30, 400)[pace]) for change, pace in changes]
    while one.now < START + WINDOW_S + FREE_AFTER_WINDOW_S:
        (name, value), dt_s = (
            ticks.pop() if ticks else (("plugged", 1), 20 if one.now > START + WINDOW_S - 600 else 600)
        )
        one.signals[name] = value
        if obeys:
            sent = one.commands
            one.signals |= {"circuit_main_closed": sent.circuit_main, "circuit_backup_closed": sent.circuit_backup}
            one.signals |= {"circuit_current_a": 60 * sent.circuit_on, "current_a": 32 * sent.circuit_share}
        one.tick(dt_s)
        if one.now > START + WINDOW_S - min(recharge_s, one.agent.runner.supervisor.inputs.budget.recharge_s):
            assert (one.commands.loading, one.commands.holding) == (False, False)
    assert one.agent.runner.commands is None
