"""Which searches follow the solves of a problem. Each improves the answers in place."""

import functools
from collections.abc import Callable
from typing import Any

from jaxpo.analysis.optimum.local_search import cross_flat_edges, explore, release_bounds
from jaxpo.analysis.optimum.riskless import avoid_riskless
from jaxpo.analysis.optimum.ties import break_ties
from jaxpo.core.solver.answer import Answer
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.model.problem import Problem
from jaxpo.runtime.batch import Batcher

Refinement = Callable[[Batcher, ArrayProblem, Answer], None]

# With noisy costs many vertices are local optima. More points than this have neighbours to go by.
FEW_POINTS = 16


def refinements_for(problem: Problem, starts: int, seed: int, points: int) -> list[Refinement]:
    """The searches that suit a problem, in the order to run them."""
    traits = sum([problem.extra] if problem.extra else [], problem.risk).traits
    searches: list[tuple[Refinement, Any]] = [
        (functools.partial(explore, starts=starts, seed=seed), traits.has_surrogate and starts > 1),
        (release_bounds, problem.gain.denominator and points <= FEW_POINTS),
        (cross_flat_edges, True),
        (functools.partial(avoid_riskless, problem=problem), traits.standardised),
        (break_ties, True),
    ]
    return [search for search, suits in searches if suits]
