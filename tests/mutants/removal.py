"""Each guard by its name, and how to take it out of the running agent."""

import math
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from unittest.mock import patch

from cellward.calibration import target
from cellward.estimation.estimator import Estimator
from cellward.estimation.soc import by_voltage, ocv, validation
from cellward_edge.battery import model_trial, soc_correction
from cellward_edge.battery.monitor import Monitor
from cellward_edge.battery.plausibility import PlausibilityCheck
from cellward_edge.calibration import commissioning, permission, runner
from cellward_edge.calibration.routine import (
    adoption,
    approaches,
    discharge_curve,
    keep_alive,
    machine,
    measurement,
    phases,
    recovery,
)
from cellward_edge.gateway import clock
from cellward_edge.supervisor import budgets, cross_checks, interlocks, supervisor


def without(module, table, name):
    return lambda: patch.object(module, table, [one for one in getattr(module, table) if one.name != name])


def unlatched(name):
    def weakened(lock):
        return replace(lock, reaction=interlocks.RELEASE) if lock.name == name else lock

    return lambda: patch.object(interlocks, "INTERLOCKS", list(map(weakened, interlocks.INTERLOCKS)))


def relaxed(phase, **changes):
    return lambda: patch.dict(phases.PHASES, {phase: replace(phases.PHASES[phase], **changes)})


def constant(owner, name, value):
    return lambda: patch.object(owner, name, value)


def pace(name, **changes):
    return lambda: patch.object(soc_correction, name, getattr(soc_correction, name)._replace(**changes))


def wherever_the_estimate_is(correction, wanted, to_estimate, *more, next_step=soc_correction.SocCorrection.next_step):
    return next_step(correction, wanted, wanted - correction.offset, *more)


def as_the_profile_says(profile, record):
    return profile.calibration


def unchecked(keep_alive, run, facts, follow=keep_alive.KeepAlive.follow):
    if keep_alive.is_on and keep_alive.asked_s >= 20:
        keep_alive.held_s, keep_alive.asked_s = 0.0, None
    return follow(keep_alive, run, facts)


def passes_at_once(trial, cell_v):
    trial.objection = None


NEVER = phases.Deadline("never", lambda run, facts: math.inf)
LATCHES = [lock.name for lock in interlocks.INTERLOCKS if lock.reaction is interlocks.LATCH]
REMOVALS = {
    **{lock.name: without(interlocks, "INTERLOCKS", lock.name) for lock in interlocks.INTERLOCKS},
    **{reason.name: without(machine, "RECOVERY_TRIGGERS", reason.name) for reason in machine.RECOVERY_TRIGGERS},
    **{f"latch of {name}": unlatched(name) for name in LATCHES},
    **{f"deadline of {phase}": relaxed(phase, deadline=NEVER) for phase in phases.PHASES},
    **{f"progress of {phase}": relaxed(phase, proof_within_s=math.inf) for phase in phases.PHASES},
    "wake-up budget": constant(budgets, "MOST_WAKE_UPS", 1000),
    "contactor budget": constant(budgets, "MOST_CLOSINGS", 1000),
    "permission": constant(runner, "needs_permission", lambda entry: False),
    "permission's expiry": constant(permission, "VALID_S", math.inf),
    "permission after a restart": constant(runner, "VALID_S", math.inf),
    "flickering cell signal": lambda: patch.multiple(
        cross_checks, STILL_ON_THE_KNEE=math.inf, PAST_ANY_STEP_V=math.inf
    ),
    "clock step": constant(clock, "STEP_S", math.inf),
    "track record": constant(validation, "HITS_FOR_TRUST", 0),
    **{f"step {way}": pace(way.upper(), step=0.03) for way in ("up", "down")},
    **{f"rate {way}": pace(way.upper(), per_hour=100.0) for way in ("up", "down")},
    "sum up": constant(soc_correction, "MOST_UP", 1.0),
    "towards the estimate": constant(soc_correction.SocCorrection, "next_step", wherever_the_estimate_is),
    "stuck display": constant(soc_correction.BmsCorrection, "may_be_stuck", False),
    "plausibility fault": constant(PlausibilityCheck, "has_fault", lambda plausibility, reference_count: False),
    "model mismatch": constant(by_voltage, "is_misfit", lambda belief: False),
    "creep in a rest": constant(approaches, "CREEP", math.inf),
    "model trial": constant(model_trial.ModelTrial, "compare", passes_at_once),
    "largest error of a result": constant(measurement, "WORST_RESULT", 1.0),
    "sensors' disagreement": constant(measurement, "ERROR_PER_DISAGREEMENT", 0.0),
    "drift in a rest": constant(measurement, "DRIFTING_SOC", math.inf),
    "cells too far apart": constant(measurement, "MOST_CELLS_APART", math.inf),
    "coulomb count of a rest": constant(PlausibilityCheck, "miscounts", False),
    "cross-check of a rest": constant(approaches.Resting, "_cross_check_fails", lambda stage, facts: False),
    "measured values": constant(commissioning, "relied_on", as_the_profile_says),
    "commissioning first": constant(runner.Runner, "is_commissioned", True),
    "keep-alive check": constant(keep_alive.KeepAlive, "follow", unchecked),
    "forecast of the departure": constant(recovery.Recharging, "_forecast", lambda *_: None),
    "supply's voltage": constant(supervisor, "for_the_supply", lambda abilities, supply_v: abilities),
    "lowest target": constant(target, "lowest_target", lambda curves, limits: 0.0),
    "possible buffer": constant(Estimator, "possible_buffer", 0.0),
    "display in step": constant(adoption, "keep_in_step", lambda run, monitor: None),
    "explained descent": constant(discharge_curve, "is_explained", lambda *_: True),
    "other cells": constant(Monitor, "may_have_other_cells", lambda monitor, pack, within_s=0.0: False),
    "aged knee": constant(ocv.Ocv, "warp_by_lost_lithium", lambda curve: 0 * ocv.KNOTS),
}


@contextmanager
def removed(names):
    with ExitStack() as stack:
        for name in names:
            stack.enter_context(REMOVALS[name]())
        yield
