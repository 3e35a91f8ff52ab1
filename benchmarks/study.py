"""The paper's study over a grid: as one compiled program, and as a loop of top-level calls."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxpo
from benchmarks.timing import seconds, timed, typical
from jaxpo import core

BOOST = {"above": 1.1, "extra": 0.1}


def whole_study(arrays: Any, a: Any, budget: Any) -> tuple[Any, Any]:
    """The match of the boosted optimum, and its cost."""
    base = core.solve(arrays, a, budget).weights
    target = core.boost_high_gains(core.gain_pdf(arrays, base, budget), **BOOST)
    matched = core.match(arrays, target, base, budget)
    return matched, core.marginal_cost(arrays, matched.weights, a, budget)


def by_top_level(problem: jaxpo.Problem, a: float) -> float | None:
    """The same steps, one call at a time."""
    base = jaxpo.optimize(problem, risk_aversion=a).weights
    target = jaxpo.boost_high_gains(jaxpo.gain_pdf(problem, base), **BOOST)
    matched = jaxpo.match(problem, target, start=base)
    return jaxpo.marginal_cost(problem, matched.weights, risk_aversion=a).delta_budget


def study_grid(side: int = 16) -> Iterator[str]:
    """Both ways, on the same grid. The loop first runs its diagonal twice, to compile."""
    energy = jaxpo.datasets.energy()
    problem = jaxpo.Problem(energy.scenarios, constraints=[jaxpo.Capacity(energy.capacities)])
    aversions = np.linspace(0.2, 0.8, side)
    problems = [problem.replace(budget=budget) for budget in np.linspace(100, 400, side)]
    budgets = np.array([each.budget for each in problems])
    for _ in range(2):
        list(map(by_top_level, problems, aversions))
    looping, _ = timed(lambda: [by_top_level(each, a) for each in problems for a in aversions])
    yield "| Precision | One program | The loop | Ratio | Compilation | Status 0 | Cost error |"
    yield "|---|---|---|---|---|---|---|"
    for dtype in np.float64, np.float32:
        with jax.enable_x64(dtype == np.float64):
            arguments = problem.to_jax(), aversions.astype(dtype), budgets.astype(dtype)
            grid = jax.jit(jax.vmap(jax.vmap(whole_study, (None, 0, None)), (None, None, 0)))
            compiling, program = timed(lambda x=arguments, f=grid: f.lower(*x).compile())
            running, (matched, cost) = typical(lambda x=arguments, f=program: jax.device_get(f(*x)))
        # Matches are not unique, so the top level prices the program's own, along the diagonal.
        errors = [
            jaxpo.marginal_cost(problems[k], matched.weights[k, k], risk_aversion=a).delta_budget
            / float(cost.delta_budget[k, k])
            - 1
            for k, a in enumerate(aversions)
        ]
        solved = np.count_nonzero((matched.status | cost.status) == 0)
        cells = [
            dtype.__name__,
            seconds(running),
            seconds(looping),
            f"**{looping / running:.1f}x**",
        ]
        cells += [
            seconds(compiling),
            f"{solved} of {side**2}",
            f"within {np.abs(errors).max():.0e}",
        ]
        yield f"| {' | '.join(cells)} |"
