"""The derivatives of core.solve against finite differences, in every leaf, on degenerate data too.

Where the two one-sided differences agree, every slope must equal them. At a kink of a convex
problem, the objective's lies between them.
A NaN is allowed only where the differences do not settle.
"""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpo
from jaxpo import core

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]

SCENARIOS, ASSETS, BUDGET, STEP = 21, 5, 10.0, 1e-6
CURRENT = np.array([0.1, 0.3, 0.2, 0.25, 0.15])
INDEX = np.sin(np.arange(SCENARIOS)) / 50
CAPS = [jaxpo.Capacity([4.3, 6.1, 5.2, 7.4, 8.3]), jaxpo.Group([0, 1], lower=0.17)]
CASH = [jaxpo.Invested(lower=0, upper=1)]
PENALTY = -0.02 * jaxpo.Concentration()


def entropic(gains, probabilities):
    return jnp.log(probabilities @ jnp.exp(-20 * gains)) / 20


FORMS = {
    "CVaR": {"risk": jaxpo.CVaR(0.8), "constraints": CAPS},
    "CVaR with a penalty": {"risk": jaxpo.CVaRDeviation(0.8), "extra": PENALTY},
    "ROI": {"gain": jaxpo.ROI(), "risk": jaxpo.CVaRDeviation(0.8), "constraints": CAPS},
    "variances in money": {
        "gain": jaxpo.TotalReturn(),
        "risk": jaxpo.Variance() + jaxpo.Semivariance() + jaxpo.Shortfall(0.1, order=2),
        "constraints": [jaxpo.Bounds(lower=-0.3), jaxpo.Leverage(upper=1.25)],
    },
    "deviation with cash": {
        "risk": jaxpo.StandardDeviation(),
        "constraints": CASH,
        "riskless_rate": 0.002,
    },
    "EVaR": {"risk": jaxpo.EVaR(0.9), "extra": PENALTY},
    "Gini": {"risk": jaxpo.Gini(), "extra": PENALTY},
    "worst case and turnover": {
        "risk": jaxpo.WorstCase(),
        "constraints": [jaxpo.Turnover(CURRENT, upper=0.37)],
    },
    "hinges and trading costs": {
        "risk": jaxpo.MeanAbsoluteDeviation() + jaxpo.Shortfall(0.003),
        "trading": jaxpo.TradingCosts(CURRENT, rate=0.001),
        "extra": PENALTY,
    },
    "limits on risks": {
        "risk": jaxpo.Variance(),
        "constraints": [
            jaxpo.RiskLimit(jaxpo.CVaR(0.8), upper=0.022),
            jaxpo.RiskLimit(jaxpo.Relative(jaxpo.StandardDeviation(), INDEX), upper=0.03),
        ],
    },
    "VaR and the profit tail": {"risk": jaxpo.VaR(0.8), "extra": 0.1 * jaxpo.ProfitCVaR(0.8)},
    "higher moments": {
        "risk": jaxpo.Variance() + 1e-4 * jaxpo.Kurtosis() - 1e-4 * jaxpo.Skewness(),
        "extra": PENALTY,
    },
    "own functions": {
        "gain": jaxpo.CustomGain(lambda returns: jnp.log1p(returns / 10)),
        "risk": jaxpo.GainsMeasure(entropic, convex=True),
        "extra": 1e-4 * jaxpo.DensityMeasure(lambda _, pdf: pdf.sum(), [0.01, 0.03], 0.05),
        "constraints": [jaxpo.Linear(np.arange(5.0), upper=2.2)],
    },
}
KINDS = "plain", "zero probability", "repeated scenarios", "riskless asset", "rounded"


def stated(form):
    """The arrays of a form, on data that ``draw`` replaces."""
    returns = np.random.default_rng(0).normal(0.01, 0.03, (SCENARIOS, ASSETS))
    is_roi = isinstance(FORMS[form].get("gain"), jaxpo.ROI)
    scenarios = jaxpo.Scenarios(returns + is_roi, costs=1 + returns / 3 if is_roi else None)
    return jaxpo.Problem(scenarios, budget=BUDGET, **FORMS[form]).to_jax()


def draw(arrays, kind, rng):
    """A problem, a risk aversion and a budget. With a probability of 0, 4 scenarios fill a tail."""
    returns = rng.normal(rng.uniform(0.003, 0.02, ASSETS), 0.03, (SCENARIOS, ASSETS))
    probabilities = rng.dirichlet(np.full(SCENARIOS, 5.0))
    if kind == "zero probability":
        probabilities = np.append(np.ones(SCENARIOS - 1), 0)
        returns[-1] = rng.choice([-0.1, -0.012, -0.004, 0.05]) + returns[-1] / 10
    elif kind == "repeated scenarios":
        returns = returns[rng.integers(12, size=SCENARIOS)]
    elif kind == "riskless asset":
        returns[:, -1] = 0.004
    elif kind == "rounded":
        returns = returns.round(2)
        probabilities = np.ones(SCENARIOS)
    changed = arrays.replace(
        returns=returns + ("costs" in arrays.tables),
        probabilities=probabilities / probabilities.sum(),
    )
    return jax.tree.map(np.array, (changed, rng.choice([0, 0.15, 0.3, 0.6, 1]), BUDGET))


def directions(point, rng):
    """For each leaf, a move of that leaf alone; and whether the opposite move is allowed."""
    arrays, a, _ = point
    paths, tree = jax.tree.flatten_with_path(point)
    for path, leaf in paths:
        name = jax.tree_util.keystr(path)
        if name.endswith(".absolute") or not np.isfinite(leaf).any():
            continue
        move = np.where(np.isfinite(leaf), rng.normal(size=leaf.shape), 0)
        is_two_sided = True
        if leaf is arrays.probabilities:
            is_two_sided = leaf[-1] > 0
            move = move * leaf if is_two_sided else np.eye(SCENARIOS)[-1]
        elif leaf is a and a in (0, 1):
            move, is_two_sided = 1 - 2 * a, False
        elif "tables" in name or "benchmark" in name or "risk_limits" in name or "rate" in name:
            move /= 30
        moves = [np.asarray(move) if own is leaf else np.zeros_like(own) for _, own in paths]
        yield name, tree.unflatten(moves), is_two_sided


def figures(point):
    optimum = core.solve(*point)
    return jnp.append(jnp.stack(optimum[1:4]), optimum.weights), optimum.status


def judge(slope, values, is_two_sided, is_convex):
    """From the figures at steps of 0, 1, 10 and -1: how a slope compares with their differences."""
    here, ahead, further, behind = values
    forward = (ahead - here) / STEP
    other = (here - behind) / STEP if is_two_sided else (further - here) / (10 * STEP)
    # The objective, the mean and the risk are of the order 0.01, and the shares of the order 1.
    units = np.append([0.01] * 3, np.ones(ASSETS))
    slack = 2e-3 * (units + np.abs(forward) / units).max() * units
    is_smooth = (np.abs(forward - other) <= slack).all()
    if np.isnan(slope).any():
        return "wrong" if is_smooth and np.abs(forward[0]) < 1e3 else "refused"
    if is_smooth:
        return "equal" if (np.abs(slope - forward) <= slack).all() else "wrong"
    if not (is_two_sided and is_convex):
        return "undecided"
    low, high = sorted([forward[0], other[0]])
    margin = 2e-3 * (0.01 + abs(slope[0]))
    return "at a kink" if low - margin <= slope[0] <= high + margin else "wrong"


def verdicts(form, seeds, is_batch):
    """The verdict on each slope of some problems, with words for it."""
    arrays = stated(form)

    def moved(point, move, step):
        there = jax.tree.map(lambda leaf, way: leaf + step * STEP * way, point, move)
        return jax.jvp(figures, (there,), (move,), has_aux=True)

    steps = np.array([0.0, 1, 10, -1])
    if is_batch:
        along = jax.jit(jax.vmap(moved, (None, None, 0)))
    else:
        along = jax.jit(
            lambda point, move, steps: jax.lax.map(lambda x: moved(point, move, x), steps)
        )
    for seed in seeds:
        rng = np.random.default_rng(seed)
        kind = KINDS[seed % len(KINDS)]
        point = draw(arrays, kind, rng)
        for name, move, is_two_sided in directions(point, rng):
            values, slopes, status = jax.device_get(along(point, move, steps))
            about = seed, kind, name, f"a={point[1]}", slopes[0], (values[1:] - values[0]) / STEP
            is_solved = not status[: 3 + is_two_sided].any()
            verdict = judge(slopes[0], values, is_two_sided, arrays.is_convex)
            is_jump = np.abs(np.nan_to_num(about[-1][:, 0])).max() > 1e3 * (0.1 + abs(slopes[0, 0]))
            # The solver may also hop to another local optimum, which is no jump of this one.
            shares = values[: 3 + is_two_sided, 3:]
            is_jump &= arrays.is_convex or np.ptp(shares, axis=0).max() < 1e-3
            if is_jump and ("probabilities" in name or "level" in name):
                verdict = "wrong"
            yield verdict if is_solved else "not solved", about


@pytest.mark.parametrize("form", FORMS)
def test_a_slope_is_right_or_refused(form):
    """Every other form is solved as a batch, and so by the interior point."""
    found = list(verdicts(form, range(25), is_batch=list(FORMS).index(form) % 2))
    assert [about for verdict, about in found if verdict == "wrong"] == []
    tally = collections.Counter(verdict for verdict, _ in found)
    assert tally["equal"] > 0.75 * len(found), tally
