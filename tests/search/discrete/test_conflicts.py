"""Discrete limits that cannot be met, or cannot be used."""

import re

import numpy as np
import pytest

import jaxpo
from jaxpo import Bounds, Group, Holdings, Invested, Lots, MinimumSize
from tests.support import mandate

GROUPS = [Group([first, first + 1], lower=0.1) for first in (0, 2, 4, 6)]
FIRST = np.arange(8) < 1
TWO = np.arange(8) < 2


def solved(*limits, **options):
    return jaxpo.optimize(mandate().problem(*limits, **options))


@pytest.mark.parametrize(
    ("limits", "words"),
    [
        (
            [Holdings(upper=3), Bounds(upper=0.2)],
            "3 holdings capped at 20% reach only 60%.*Allow 5",
        ),
        ([Holdings(upper=2), Bounds(upper=np.arange(8) / 20)], "largest caps reach only 65%"),
        ([Holdings(upper=5), Bounds(lower=0.01)], "keep 8 assets from being 0.*use MinimumSize"),
        ([MinimumSize(5)], "from 500% of the budget.*0.05 is 5%"),
        ([MinimumSize(0.3), Bounds(upper=0.3)], "takes 4 holdings.*add up to 120%"),
        ([MinimumSize(0.3), Bounds(upper=0.2)], "every asset above its cap"),
        ([MinimumSize(0.3), Bounds(lower=0.01)], "take at least 240%"),
        ([MinimumSize([0.5] * 4 + [0] * 4), Bounds(upper=0.2)], "together reach only 80%"),
        ([Lots(0.2), Bounds(lower=0.05, upper=0.15)], "from 5% to 15%.*sizes are 0% and 20%"),
        ([Lots(0.07)], r"cannot add up to a budget of 1 .*Invested\(lower=0.98, upper=1\)"),
    ],
)
def test_a_conflict_is_told_with_its_numbers(limits, words):
    with pytest.raises(jaxpo.InfeasibleError, match=words):
        solved(*limits)


@pytest.mark.parametrize(
    ("limits", "ending"),
    [
        ([Bounds(upper=0.3)], "Allow smaller sizes, or raise the caps."),
        ([Bounds(upper=0.2), Holdings(upper=3)], "above its cap. Raise the caps."),
        ([Bounds(lower=0.01)], "above 100%. Allow smaller sizes."),
        ([Bounds(upper=0.2), Holdings(upper=3), *GROUPS], "more than one must be relaxed."),
        (
            [Bounds(lower=0.05 * FIRST, upper=1 - 0.9 * FIRST)],
            "Widen its bounds, or allow smaller sizes.",
        ),
        ([Bounds(lower=0.05 * TWO, upper=1 - 0.9 * TWO)], "and 30%. Allow smaller sizes."),
    ],
)
def test_smaller_sizes_and_higher_caps_are_advised_only_where_they_work(limits, ending):
    with pytest.raises(jaxpo.InfeasibleError, match=f"{ending}$"):
        solved(MinimumSize(0.3), *limits)


def test_higher_caps_are_not_advised_where_groups_need_more_holdings():
    with pytest.raises(jaxpo.InfeasibleError, match=r"100%. Allow 5 holdings or more.$"):
        solved(Holdings(upper=3), Bounds(upper=0.2), *GROUPS)


def test_the_way_out_for_lots_works_with_any_prices():
    prices = np.random.default_rng(0).uniform(8, 30, 8)
    with pytest.raises(jaxpo.InfeasibleError, match="Invested") as error:
        solved(Lots(1), budget=100, unit_prices=prices)
    lower = float(re.search(r"lower=([\d.]+)", str(error.value))[1])
    best = solved(Lots(1), Invested(lower=lower, upper=1), budget=100, unit_prices=prices)
    assert 0 < best.cash <= 1 - lower + 1e-12


@pytest.mark.slow
def test_conflicts_with_groups_and_risks_name_the_nearest_limit_that_works():
    with pytest.raises(jaxpo.InfeasibleError, match="need at least 4 holdings"):
        solved(Holdings(upper=2), *GROUPS)
    with pytest.raises(jaxpo.InfeasibleError, match="Lower them to 83%"):
        solved(MinimumSize(0.3), *GROUPS)
    stated = mandate()
    least = min(map(stated.risk_of, np.eye(8)))
    with pytest.raises(jaxpo.InfeasibleError, match="and Holdings") as error:
        solved(Holdings(upper=1), jaxpo.RiskLimit(stated.risk.measure(), upper=0.99 * least))
    assert float(re.search(r"limit to ([\d.]+)", str(error.value))[1]) == pytest.approx(least, 1e-5)


@pytest.mark.parametrize(
    ("limits", "words"),
    [
        ([Holdings(upper=2.5)], "whole number, 1 or more, not 2.5"),
        ([Holdings(upper=0)], "not 0"),
        ([Holdings(upper=np.nan)], "not nan"),
        ([Holdings(upper="3")], "number of assets"),
        ([Holdings(upper=True)], "number of assets"),
        ([MinimumSize(-0.1)], "at least 0, not -0.1"),
        ([Lots(np.inf)], "infinite"),
        ([Lots({0: 1})], "default="),
        ([Lots(1), Lots(np.pi)], "no common multiple"),
    ],
)
def test_a_limit_without_meaning_is_refused(limits, words):
    with pytest.raises(jaxpo.InputError, match=words):
        mandate().problem(*limits)


@pytest.mark.parametrize("seconds", [0, -1, np.nan, "1", True, [1, 2]])
def test_so_is_a_time_limit(seconds):
    with pytest.raises(jaxpo.InputError, match="time_limit"):
        jaxpo.optimize(mandate().problem(), time_limit=seconds)


@pytest.mark.parametrize("limit", [Holdings(upper=2), MinimumSize(0.1), Lots(0.1)])
def test_the_traceable_layer_refuses_with_the_reason(limit):
    problem = mandate().problem(limit)
    with pytest.raises(jaxpo.InputError, match=f"{type(limit).__name__}.*no derivative"):
        jaxpo.core.solve(problem.to_jax(), 0.5, 1.0)
    with pytest.raises(jaxpo.InputError, match="projection"):
        problem.polytope()


def test_evaluate_lists_what_a_portfolio_breaks():
    limits = Holdings(upper=2), MinimumSize(20, absolute=True), Lots({1: 10}, default=0)
    problem = mandate(bounds=(-1, 1)).problem(*limits, budget=100)
    assert jaxpo.evaluate(problem, {0: 0.77, 1: 0.38, 2: -0.15}, default=0).violations == (
        "Holdings (at most 2) is broken by 1",
        "MinimumSize for 2 (none, or at least 20) is broken by 5",
        "Lots for 1 (multiples of 10) is broken by 2",
    )
