import numpy as np
import pytest

from cellward.cell.prior import shipped_priors
from cellward_lab.priors import simulated
from cellward_lab.priors.families import SOC
from cellward_lab.priors.search import Search, scaled
from cellward_lab.priors.trials import interval_score, record, score
from cellward_sim.chemistry import NMC

NAMES = [("nmc", "definition")]


def test_the_score_is_best_for_an_honest_interval():
    truth = np.random.default_rng(0).normal(size=20_000)
    narrow, honest, wide = (interval_score(-half, 0.0, half, truth, truth).mean() for half in (1.2, 2.24, 4.0))
    assert honest < min(narrow, wide)


def test_the_search_narrows_a_prior_that_is_too_wide_and_can_leave_a_source_out():
    start = scaled(shipped_priors(), NAMES, np.array([1.5]))
    trials = [record(simulated.used_car(0, np.interp(SOC, NMC.soc, NMC.volts)), start)]
    search = Search(start, trials, lambda jobs: [score(trials[number], priors) for number, priors in jobs], NAMES)
    first = search.loss
    search.improve(pairs=1)
    assert search.loss < first
    assert search.priors.kinds["nmc"].definition < 0.8 * start.kinds["nmc"].definition
    assert search.priors_without(trials[0].source).kinds["nmc"].definition == pytest.approx(
        start.kinds["nmc"].definition
    )
