import numpy as np
import pytest

import jaxpo
from benchmarks.reference import Case
from jaxpo import Bounds, Capacity, Group, Linear, Turnover
from jaxpo.search import budget_range, check_feasible
from tests.support import small


def message(*constraints, budget=1):
    with pytest.raises(jaxpo.InfeasibleError) as caught:
        jaxpo.optimize(small().problem(constraints=constraints, budget=budget))
    return str(caught.value)


def test_73_assets_with_a_floor_of_15_percent():
    with pytest.raises(jaxpo.InfeasibleError) as caught:
        check_feasible(Case(np.zeros((2, 73)), lower=0.15).problem())
    text = str(caught.value)
    assert "floors of 73 assets add up to 10.95, above 1 by 9.95" in text
    assert "average of 0.013698 or less" in text


def test_capacities_below_the_budget():
    assert message(Capacity(70), budget=600) == (
        "the capacities (Capacity) add up to 560, below the budget of 600 by 40. "
        "Lower the budget to 560 or less, or raise a capacity."
    )
    assert "caps add up to 0.8" in message(Bounds(upper=0.1))
    assert "Bounds for 0 (at least 0.1) conflicts with Capacity for 0 (at most 5)" in message(
        Bounds(lower=0.1), Capacity([5] + [50] * 7), budget=100
    )


def test_a_group_floor_above_its_members_caps():
    others = Group([2, 3], upper=0.9, name="idle"), Linear(1.0, upper=2, name="idle too")
    text = message(Bounds(upper=0.2, name="caps"), Group([0, 1], lower=0.5, name="wind"), *others)
    assert all(words in text for words in ("wind", "caps", "misses by at least 0.1"))
    assert "idle" not in text


def test_three_classifications_of_which_any_two_are_fine():
    groups = [
        Group(members, lower=0.7, name=name)
        for name, members in {"sector": [0, 1], "region": [1, 2], "rating": [0, 2]}.items()
    ]
    text = message(*groups)
    assert all(name in text for name in ("sector", "region", "rating"))
    assert "Move that limit to 0.6 or beyond" in text
    moved = small().problem(constraints=[*groups[:2], Group([0, 2], lower=0.6)])
    # The three limits then add up to twice the budget, which leaves one portfolio.
    np.testing.assert_allclose(jaxpo.optimize(moved).weights, [0.3, 0.4, 0.3, *[0] * 5], atol=1e-12)


def test_too_little_turnover_to_get_under_a_cap():
    text = message(Bounds(upper=0.5, name="caps"), Turnover(np.eye(8)[0], upper=0.2))
    assert "Turnover" in text
    assert "caps" in text


def test_the_range_of_feasible_budgets():
    constraints = [
        Capacity(10),
        Group([0, 1], lower=12, absolute=True),
        Group([0, 1, 2], upper=0.4),
        Linear(1, upper=1),
    ]
    feasible = small().problem(constraints=constraints).feasible_set
    assert budget_range(feasible, 50) == pytest.approx((30, 80), rel=1e-9)
    with pytest.raises(jaxpo.InfeasibleError, match="Raise the budget to 30,"):
        check_feasible(small().problem(constraints=constraints, budget=20))
