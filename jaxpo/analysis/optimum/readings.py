"""What any portfolio shows under a problem: its gains, its limited risks, what it breaks."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpo.core.distribution.moments import Mean, deviation
from jaxpo.core.solver.answer import risk_scale
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.tolerances import DOUBLE
from jaxpo.errors import InputError, listing
from jaxpo.model.constraints import MET
from jaxpo.model.feasible_set import Entry, Risks
from jaxpo.model.labels import one_each
from jaxpo.model.problem import Problem
from jaxpo.runtime.programs import run

# A limit on a risk is met to within MET of this many times the risk's own scale.
RISK_UNIT = 10.0


def shares_of(
    problem: Problem, weights: Any, default: float | None = None, what: str = "weights"
) -> np.ndarray:
    """A user's portfolio in the order of the assets."""
    return one_each(weights, problem.assets, what, default=default)


def gains_of(problem: Problem, shares: np.ndarray) -> np.ndarray:
    """The gain in each scenario; an error if one is not defined."""
    tables, index = problem.scenarios.tables, problem.scenarios.index
    arrays = problem.to_arrays()
    gain, totals = arrays.gain, {name: tables.padded[name] @ shares for name in arrays.tables}
    totals = arrays.net(totals, shares)
    gains = run(type(gain).__call__, gain, totals, problem.budget, optimised=False)[: len(index)]
    if not np.isfinite(gains).all():
        cause = "its cost is zero or less" if gain.denominator else "it is NaN or infinite"
        where = listing(index[~np.isfinite(gains)])
        raise InputError(f"this portfolio has no gain in scenario {where}: {cause}.")
    return gains


def capped_measures(point: ArrayProblem, shares: Array) -> Risks:
    """The measures that have a limit outside the polytope, and the unit of each."""
    at, risks = point.payoff(shares), {}
    spread = jnp.maximum(
        deviation(at.gains, at.probabilities), 1e-3 * at.probabilities @ abs(at.gains)
    )
    for name, block in point.blocks.items():
        if not block.is_polyhedral:
            used = block.used(at)
            scales = [
                risk_scale(at, *each, spread) for each in zip(block.measures, used, strict=True)
            ]
            risks[name] = used, RISK_UNIT * jnp.maximum(jnp.stack(scales), DOUBLE.stationary)
    return risks


def risks_of(problem: Problem, shares: np.ndarray) -> Risks:
    """``capped_measures`` at the problem's own budget."""
    if not problem.feasible_set.has_risk_limits:
        return {}
    return run(capped_measures, without_objective(problem.to_arrays()), shares, optimised=False)


def without_objective(point: ArrayProblem) -> ArrayProblem:
    """The point without its risk and extra term, so that one program serves them all."""
    return point._replace(risk=Mean(), extra=None)


def violations_of(problem: Problem, shares: np.ndarray) -> tuple[str, ...]:
    """A sentence for each constraint that a portfolio breaks."""
    return problem.feasible_set.violations(shares, problem.budget, risks_of(problem, shares))


def binding_at(problem: Problem, shares: np.ndarray) -> list[Entry]:
    """The limits that a portfolio sits on."""
    feasible, budget = problem.feasible_set, problem.budget
    entries = feasible.entries(shares, budget, MET, risks_of(problem, shares))
    return entries + feasible.discrete_entries(shares, budget, MET)
