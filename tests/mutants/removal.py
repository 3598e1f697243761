"""Each guard by its name, and how to take it out of the running agent."""

import math
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from unittest.mock import patch

from cellward.estimation.soc import by_voltage, ocv, validation
from cellward_edge.battery import model_trial, steering
from cellward_edge.battery.misgiving import Misgiving
from cellward_edge.calibration import permission, runner
from cellward_edge.calibration.routine import adoption, legs, machine, measurement, phases
from cellward_edge.gateway import clock
from cellward_edge.supervisor import budgets, interlocks, witness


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
    return lambda: patch.object(steering, name, getattr(steering, name)._replace(**changes))


def never_back(gauge, wanted, *more, next_step=steering.Steering.next_step):
    return 0.0 if (wanted - gauge.offset) * gauge.offset < 0 else next_step(gauge, wanted, *more)


def passes_at_once(trial, cell_v):
    trial.objection = None


NEVER = phases.Deadline("never", lambda run, facts: math.inf)
LATCHES = [lock.name for lock in interlocks.INTERLOCKS if lock.reaction is interlocks.LATCH]
REMOVALS = {
    **{lock.name: without(interlocks, "INTERLOCKS", lock.name) for lock in interlocks.INTERLOCKS},
    **{reason.name: without(machine, "TURN_BACKS", reason.name) for reason in machine.TURN_BACKS},
    **{f"latch of {name}": unlatched(name) for name in LATCHES},
    **{f"deadline of {phase}": relaxed(phase, deadline=NEVER) for phase in phases.PHASES},
    **{f"progress of {phase}": relaxed(phase, proof_within_s=math.inf) for phase in phases.PHASES},
    "wake-up budget": constant(budgets, "MOST_WAKE_UPS", 1000),
    "contactor budget": constant(budgets, "MOST_CLOSINGS", 1000),
    "permission": constant(runner, "needs_permission", lambda entry: False),
    "permission's expiry": constant(permission, "VALID_S", math.inf),
    "permission after a restart": constant(runner, "VALID_S", math.inf),
    "flickering cell signal": lambda: patch.multiple(witness, STILL_ON_THE_KNEE=math.inf, PAST_ANY_STEP_V=math.inf),
    "clock step": constant(clock, "STEP_S", math.inf),
    "track record": constant(validation, "HITS_FOR_TRUST", 0),
    **{f"step {way}": pace(way.upper(), step=0.03) for way in ("up", "down", "back")},
    **{f"rate {way}": pace(way.upper(), per_hour=100.0) for way in ("up", "down", "back")},
    "sum up": constant(steering, "MOST_UP", 1.0),
    "taking back": constant(steering.Steering, "next_step", never_back),
    "stuck gauge": constant(steering.SteeredGauge, "may_be_stuck", False),
    "misgiving": constant(Misgiving, "stands", lambda misgiving, anchors: False),
    "model mismatch": constant(by_voltage, "is_misfit", lambda belief: False),
    "current with open contactors": constant(Misgiving, "observe_open", lambda *_: None),
    "creep in a rest": constant(legs, "CREEP", math.inf),
    "model trial": constant(model_trial.ModelTrial, "compare", passes_at_once),
    "largest error of a result": constant(measurement, "WORST_RESULT", 1.0),
    "sensors' disagreement": constant(measurement, "ERROR_PER_DISAGREEMENT", 0.0),
    "drift in a rest": constant(measurement, "DRIFTING_SOC", math.inf),
    "cells too far apart": constant(measurement, "MOST_CELLS_APART", math.inf),
    "count of a rest": constant(Misgiving, "miscounts", False),
    "witness of a rest": constant(legs.Resting, "_signals_lie", lambda stage, facts: False),
    "holding a result back": constant(adoption, "MOST_HARM", math.inf),
    "aged knee": constant(ocv.Ocv, "warp_by_lost_lithium", lambda curve: 0 * ocv.KNOTS),
}


@contextmanager
def removed(names):
    with ExitStack() as stack:
        for name in names:
            stack.enter_context(REMOVALS[name]())
        yield
