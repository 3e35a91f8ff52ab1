"""A given portfolio under a problem: its gains, and the limits that it meets or breaks."""

from typing import Any

import numpy as np

from jaxpo.errors import InputError, listing
from jaxpo.model.feasible_set import Entry, Risks
from jaxpo.model.labels import align_values
from jaxpo.model.parts import MET
from jaxpo.model.problem import Problem
from jaxpo.runtime.programs import run
from jaxpo.search import risks_at


def shares_of(
    problem: Problem, weights: Any, default: float | None = None, what: str = "weights"
) -> np.ndarray:
    """A user's portfolio in the order of the assets."""
    with problem.scenarios.naming_dropped():
        return align_values(weights, problem.assets, what, default=default)


def gains_of(problem: Problem, shares: np.ndarray) -> np.ndarray:
    """The gain in each scenario; an error if one is not defined."""
    index = problem.scenarios.index
    arrays = problem.to_arrays()
    gain = arrays.gain
    tables = problem.scenarios.tables.padded
    arrays = arrays._replace(tables={name: tables[name] for name in arrays.tables})
    totals = arrays.net({name: table @ shares for name, table in arrays.tables.items()}, shares)
    gains = run(type(gain).__call__, gain, totals, problem.budget, optimised=False)[: len(index)]
    if not np.isfinite(gains).all():
        cause = "its cost is zero or less" if gain.denominator else "it is NaN or infinite"
        where = listing(index[~np.isfinite(gains)])
        raise InputError(f"this portfolio has no gain in scenario {where}: {cause}.")
    return gains


def depends_on_budget(problem: Problem) -> bool:
    """Whether the gain, a limit or what is owned is in absolute units, so the budget matters."""
    feasible = problem.feasible_set
    is_owner = feasible.owned is not None
    return problem.gain.depends_on_budget or is_owner or feasible.depends_on_budget


def risks_of(problem: Problem, shares: np.ndarray) -> Risks:
    """The values and the units of the measures that have a ``RiskLimit``."""
    return risks_at(problem.to_arrays(), shares) if problem.feasible_set.has_risk_limits else {}


def violations_of(problem: Problem, shares: np.ndarray) -> tuple[str, ...]:
    """A sentence for each constraint that a portfolio breaks."""
    return problem.feasible_set.violations(shares, problem.budget, risks_of(problem, shares))


def binding_at(problem: Problem, shares: np.ndarray) -> list[Entry]:
    """The limits that a portfolio sits on."""
    return problem.feasible_set.all_entries(shares, problem.budget, MET, risks_of(problem, shares))
