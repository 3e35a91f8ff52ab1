import numpy as np
import pytest
from scipy.optimize import linprog

import jaxpo
from jaxpo import Bounds, Group
from tests.support import programs_run, small

RETURNS = 1 + small().returns


def scenarios(costs):
    return jaxpo.Scenarios(RETURNS, costs=np.broadcast_to(costs, RETURNS.shape))


@pytest.mark.parametrize("seed", range(20))
def test_the_bounds_alone_are_judged_as_a_linear_program_would_and_nothing_runs(seed):
    rng = np.random.default_rng(seed)
    costs = rng.uniform(0.5, 2, 8)
    lower, upper = rng.choice([0, -0.2, -1, -np.inf], 8), rng.choice([0.2, 0.5, 0.5, 1], 8)
    least = linprog(costs, A_eq=np.ones((1, 8)), b_eq=[1], bounds=np.c_[lower, upper]).fun
    with programs_run() as ran:
        try:
            jaxpo.Problem(scenarios(costs), constraints=[Bounds(lower=lower, upper=upper)])
            refused = False
        except jaxpo.InputError:
            refused = True
    assert refused == (least <= 0)
    assert not ran


@pytest.mark.parametrize(
    "question",
    [
        jaxpo.optimize,
        lambda problem: jaxpo.evaluate(problem, 1 / 8),
        lambda problem: jaxpo.frontier(problem, risk_aversions=[0.5]),
        lambda problem: jaxpo.match(problem, jaxpo.Target([0, 1], 1), start=1 / 8),
    ],
)
def test_where_other_constraints_decide_the_first_question_tells(question):
    with programs_run() as ran:
        problem = jaxpo.Problem(scenarios([-1.0, *[1] * 7]), constraints=[Group([0], upper=0.6)])
    assert not ran
    with pytest.raises(jaxpo.InputError, match="zero or less in scenario 0, through 0"):
        question(problem)


def test_a_group_can_keep_the_cost_positive():
    problem = jaxpo.Problem(scenarios([-1.0, *[1] * 7]), constraints=[Group([0], upper=0.4)])
    assert jaxpo.optimize(problem, risk_aversion=0).weights[0] == pytest.approx(0.4)
