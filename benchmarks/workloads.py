"""The calls by which an accelerator is judged. They need no package beyond jaxpo's numerical ones.

Each function sets one up, and returns it without running it.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxpo
from benchmarks.study import whole_study
from jaxpo import core


class Outcome(NamedTuple):
    """What a call found."""

    figures: Any  # which any device must reproduce closely
    details: Any = ()  # which need not be unique, but must be the same in every run on one device


Workload = Callable[[], Outcome]


@dataclasses.dataclass
class InCore:
    """A workload that is one function of ``jaxpo.core`` under the caller's ``jit``."""

    function: Callable[..., Outcome]
    arguments: tuple[Any, ...]
    is_double: bool = True

    @functools.cached_property
    def compiled(self) -> Any:
        return jax.jit(self.function)

    def __call__(self) -> Outcome:
        with jax.enable_x64(self.is_double):
            return jax.device_get(self.compiled(*self.arguments))


def market(scenarios: int, assets: int, seed: int = 0, **options: Any) -> jaxpo.Problem:
    """Generated returns."""
    returns = jaxpo.datasets.market(scenarios, assets, seed=seed)
    return jaxpo.Problem(jaxpo.Scenarios(returns), **options)


def energy(count: int = 100, assets: int = 40, seed: int = 0, **options: Any) -> jaxpo.Problem:
    """Generated projects, with a budget of a third of their capacities. The default gain is ROI."""
    universe = jaxpo.datasets.energy(count, assets, seed=seed)
    options = {"constraints": [jaxpo.Capacity(universe.capacities)]} | options
    has_costs = "costs" in options.get("gain", jaxpo.ROI()).tables
    scenarios = (
        universe.scenarios if has_costs else jaxpo.Scenarios(universe.returns / universe.costs - 1)
    )
    return jaxpo.Problem(scenarios, budget=universe.capacities.sum() / 3, **options)


def arrays_of(problem: jaxpo.Problem, is_double: bool = True) -> Any:
    """``problem.to_jax()`` in NumPy, and so on no device yet."""
    with jax.enable_x64(is_double):
        return jax.device_get(problem.to_jax())


def grid_of(problem: jaxpo.Problem, side: int) -> tuple[np.ndarray, np.ndarray]:
    """Risk aversions, and budgets around the problem's."""
    return np.linspace(0.1, 0.9, side), problem.budget * np.linspace(0.5, 1.5, side)


def outcome_of(result: Any) -> Outcome:
    """That of a solution or a sweep."""
    return Outcome(result.objective, np.asarray(result.weights))


def one_solve(problem: jaxpo.Problem) -> Workload:
    """``optimize``."""
    return lambda: outcome_of(jaxpo.optimize(problem))


def landscape(problem: jaxpo.Problem, side: int) -> Workload:
    """Over so many budgets, and as many risk aversions."""
    aversions, budgets = grid_of(problem, side)
    return lambda: outcome_of(jaxpo.landscape(problem, budgets=budgets, risk_aversions=aversions))


def sweep(problem: jaxpo.Problem, count: int) -> Workload:
    """Over risk aversions from 0 to 1."""
    return lambda: outcome_of(jaxpo.sweep(problem, risk_aversions=np.linspace(0, 1, count)))


def frontier(problem: jaxpo.Problem, count: int) -> Workload:
    """Over even means."""
    return lambda: outcome_of(jaxpo.frontier(problem, points=count))


def matches(problem: jaxpo.Problem, count: int, **options: Any) -> Workload:
    """Boosts of the optimum's high gains. The figures are the parts of the discrepancy removed."""
    start = jaxpo.optimize(problem).weights
    pdf = jaxpo.gain_pdf(problem, start)
    boosts = zip(np.linspace(0.6, 0.9, count), np.resize([0.03, 0.08], count), strict=True)
    targets = [jaxpo.boost_high_gains(pdf, above=pdf.quantile(q), extra=e) for q, e in boosts]

    def run() -> Outcome:
        found = jaxpo.match_many(problem, targets, starts=start, **options)
        return Outcome([each.removed for each in found], np.array([each.weights for each in found]))

    return run


def portfolios_near(problem: jaxpo.Problem, count: int) -> np.ndarray:
    """Portfolios on the way from the optimum to equal shares."""
    best = jaxpo.optimize(problem).weights.to_numpy()
    return best + np.linspace(0.02, 0.3, count)[:, None] * (1 / best.size - best)


def marginal_costs(problem: jaxpo.Problem, count: int) -> Workload:
    """Of so many portfolios, in one call."""
    shares = portfolios_near(problem, count)
    return lambda: Outcome(jaxpo.marginal_costs(problem, shares)["delta_budget"].to_numpy())


def core_marginal_costs(problem: jaxpo.Problem, count: int) -> InCore:
    """The same by a ``vmap``."""

    def cost(arrays: Any, shares: Any) -> Outcome:
        return Outcome(core.marginal_cost(arrays, shares, 0.5, problem.budget).delta_budget)

    return InCore(jax.vmap(cost, (None, 0)), (arrays_of(problem), portfolios_near(problem, count)))


def core_study(problem: jaxpo.Problem, side: int) -> InCore:
    """The paper's whole study over a grid. The figures are as for ``matches``.

    The costs depend on which of many near matches a device finds, so only their status counts.
    """

    def study(arrays: Any, a: Any, budget: Any) -> Outcome:
        matched, cost = whole_study(arrays, a, budget)
        removed = 1 - matched.discrepancy / matched.initial_discrepancy
        is_known = jnp.isfinite(cost.delta_budget) | (cost.status == jaxpo.Status.INFEASIBLE)
        return Outcome(jnp.where(is_known, removed, jnp.nan), cost.delta_budget)

    grid = jax.vmap(jax.vmap(study, (None, 0, None)), (None, None, 0))
    return InCore(grid, (arrays_of(problem), *grid_of(problem, side)))


def core_gradient(problem: jaxpo.Problem, count: int, is_double: bool = True) -> InCore:
    """The slope in each return of the optima's mean gain, summed over risk aversions."""

    def total(returns: Any, arrays: Any, aversions: Any) -> Any:
        solve = jax.vmap(core.solve, (None, 0, None))
        return solve(arrays.replace(returns=returns), aversions, problem.budget).mean.sum()

    def slopes(arrays: Any, aversions: Any) -> Outcome:
        return Outcome(jax.grad(total)(arrays.tables["returns"], arrays, aversions))

    aversions = np.linspace(0.1, 0.9, count, dtype=np.float64 if is_double else np.float32)
    return InCore(slopes, (arrays_of(problem, is_double), aversions), is_double)


def core_solves_in_float32(problem: jaxpo.Problem, count: int) -> InCore:
    """A ``vmap`` over risk aversions. TF32 products would spoil it."""

    def solve(arrays: Any, a: Any) -> Outcome:
        optimum = core.solve(arrays, a, problem.budget)
        return Outcome(optimum.objective, optimum.weights)

    aversions = np.linspace(0.1, 0.9, count, dtype=np.float32)
    return InCore(jax.vmap(solve, (None, 0)), (arrays_of(problem, False), aversions), False)
