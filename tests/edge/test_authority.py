"""How far the agent may move the SOC that a vehicle shows, and when a published model takes over."""

from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cellward.cell import compressed
from cellward.messages import Desired, ModelReference, Status
from cellward_depot.campaign.gateway import shifted
from cellward_edge.agent import Agent
from cellward_edge.battery.soc_correction import BmsCorrection
from cellward_sim.bms import Bms
from cellward_sim.duty import working_days
from tests.edge.test_agent import HOUR, TOPS_UP, Parked

FULL_EACH_NIGHT = replace(TOPS_UP, usual_soc=1.0)


def work(parked, days):
    for dt_s in working_days(parked.vehicle, days, 0.4, 240):
        parked.wait(dt_s, dt_s)


def on_the_road(cells, steer=True, days=3, jump=-0.1):
    parked = Parked(cells, FULL_EACH_NIGHT, steer_bms=steer)
    work(parked, days)
    parked.vehicle.world.key_on, parked.vehicle.world.drive_w = True, 30e3
    parked.wait(HOUR)
    bms = parked.vehicle.bms[0]
    bms.soc = bms.unaided_soc = bms.soc + jump
    return parked


def steered_by(parked):
    return parked.vehicle.shown_soc - parked.vehicle.unaided_soc


@pytest.mark.parametrize(("steer", "days"), [(False, 3), (True, 0)])
def test_a_bms_is_left_alone_unless_the_profile_allows_steering_and_we_have_earned_it(cells, steer, days):
    parked = on_the_road(cells, steer, days)
    parked.wait(HOUR)
    assert steered_by(parked) == 0


def test_steps_add_up_are_no_evidence_and_without_trust_are_taken_back_only_towards_our_estimate(cells):
    parked = on_the_road(cells)
    parked.wait(HOUR, 30)
    assert 0.04 < steered_by(parked) <= 0.0625
    parked.wait(HOUR, 30)
    assert parked.vehicle.shown_soc == pytest.approx(parked.vehicle.soc, abs=0.02)
    assert parked.events(Status)[-1].steered_by == pytest.approx(steered_by(parked), abs=0.005)
    assert parked.agent.monitor.sample(0, 0).bms_soc == pytest.approx(parked.vehicle.unaided_soc, abs=0.005)
    parked.agent = Agent(parked.profile, parked.now, transmit=True, saved=parked.agent.snapshot())
    parked.agent.monitor.estimators[0].track_record.streak = 0
    parked.wait(HOUR / 2, 30)
    assert parked.vehicle.shown_soc == pytest.approx(parked.vehicle.soc, abs=0.02)
    parked.vehicle.bms[0].count_drift_per_h = 0.03  # its own count comes back to the truth
    parked.wait(2 * HOUR, 30)
    assert steered_by(parked) < 0.08


def test_steps_that_a_bms_does_not_follow_are_not_counted(cells, monkeypatch):
    monkeypatch.setattr(Bms, "adopt", lambda bms, advice: None)
    parked = on_the_road(cells)
    parked.wait(600, 2)
    assert parked.agent.monitor.pack_states[0].correction.offset == 0


@given(st.sampled_from([0.0001, 0.004, 0.01]), st.floats(-0.1, 0.1), st.floats(0, 0.2))
def test_a_coarse_gauge_is_steered_by_what_is_booked_and_never_jumps(digit, wanted, per_hour):
    correction, inside, moved, fall = BmsCorrection(), 0.7, 0.0, per_hour * 5 / 3600
    for _ in range(1800):
        inside -= fall
        correction.hear(digit * round(inside / digit), fall, 5, after_gap=False)
        if (told := correction.next_soc(wanted, wanted - correction.offset, 5)) is not None:
            assert abs(told - inside) <= 0.0151
            inside, moved = told, moved + told - inside
    assert correction.offset == pytest.approx(wanted, abs=0.011)
    assert moved == pytest.approx(correction.offset, abs=0.002 + 3 * digit)


def publish(parked, version, cell):
    packed = compressed.pack(cell)
    reference = ModelReference(version=version, sha256=compressed.digest(packed))
    parked.agent.receive(Desired(revision=version, model=reference))
    parked.agent.model.offer(packed[:-1])
    parked.wait(60)
    assert parked.events(Status)[-1].model_lacking == version
    parked.agent.model.offer(packed)
    parked.wait(1200)
    return parked.events(Status)[-1]


def restart(parked):
    model = parked.agent.model
    stored = {"saved": parked.agent.snapshot(), "saved_model": model.packed, "saved_trial": model.on_trial}
    parked.agent = Agent(parked.profile, parked.now, transmit=True, **stored)


def test_a_published_model_runs_beside_the_present_one_until_it_has_done_as_well(cells, lfp, nmc):
    parked = Parked(cells, FULL_EACH_NIGHT)
    assert "Version 1 was refused: its voltage" in publish(parked, 1, nmc).model_refusal
    waiting = publish(parked, 2, lfp.changed(name="better"))
    assert (waiting.model_version, waiting.model_on_trial, waiting.model_refusal) == (None, 2, None)
    restart(parked)
    work(parked, 2)
    after = parked.events(Status)[-1]
    assert (after.model_version, after.model_on_trial) == (2, None)
    restart(parked)
    assert (parked.agent.monitor.pack.cell.name, parked.agent.monitor.estimators[0].track_record.count) == ("better", 3)


def test_a_model_that_does_worse_on_this_pack_is_refused_for_good(cells, lfp):
    parked = Parked(cells, FULL_EACH_NIGHT)
    publish(parked, 1, shifted(lfp, 0.02))
    work(parked, 6)
    restart(parked)
    parked.wait(120)
    status = parked.events(Status)[-1]
    assert (status.model_version, status.model_on_trial, status.model_lacking) == (None, None, None)
    assert "mV further from this pack's" in status.model_refusal


def test_a_model_on_trial_can_lower_the_power_limits_and_cannot_raise_them(cells, lfp):
    def power_w(source):
        limits = source.limits()
        return [limit.power_w for way in (limits.discharge, limits.charge) for limit in way.values()]

    sides = set()
    for factor in (0.7, 2.0):
        parked, names = (
            Parked(cells, replace(TOPS_UP, ambient_c=-10, soc=0.15, usual_soc=0.1)),
            ("r0_ohm", "hppc_discharge_ohm", "hppc_charge_ohm"),
        )
        changes = {name: [[factor * ohm for ohm in row] for row in getattr(lfp, name)] for name in names}
        publish(parked, 1, lfp.changed(**changes))
        monitor = parked.agent.monitor
        pairs = list(zip(power_w(monitor.estimators[0]), power_w(monitor.trials[0].rival), strict=True))
        assert power_w(monitor) == list(map(min, pairs))
        sides |= {rival_w > own_w for own_w, rival_w in pairs if abs(rival_w - own_w) > 0.02 * own_w}
    assert sides == {True, False}


def test_a_sensor_fault_ends_the_limits_and_the_steps(cells):
    parked = on_the_road(cells)
    parked.wait(HOUR, 30)
    parked.vehicle.defects.stuck_signals.add("Pack1.Voltage")
    for parked.vehicle.world.drive_w in (90e3, 0.0) * 30:
        parked.wait(30, 30)
    assert parked.agent.monitor.estimates[0].faults == ("voltage_stuck",)
    assert (steered_by(parked), parked.said) == (pytest.approx(0.06, abs=0.01), [])
