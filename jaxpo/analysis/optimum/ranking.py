"""Compare answers to the same point."""

import numpy as np

from jaxpo.core.pytree import pick
from jaxpo.core.solver.answer import Answer, noticeable
from jaxpo.core.status import Status
from jaxpo.runtime.batch import best_of_each, overwrite


def judged(
    answers: Answer, solved_at: np.ndarray | float, judged_at: np.ndarray | float
) -> np.ndarray:
    """The objective of answers at another risk aversion; NaN where there is no answer."""
    objective = answers.objective + (solved_at - judged_at) * (answers.mean + answers.risk)
    return np.where(answers.status == Status.CONVERGED, objective, np.nan)


def keep_better(answers: Answer, index: np.ndarray, fresh: Answer) -> np.ndarray:
    """Write the best of ``fresh`` over the answers at ``index`` that it beats; return those."""
    solved, best = fresh.status == Status.CONVERGED, best_of_each(fresh, index)
    old = pick(answers, index[best])
    better = solved[best] & (
        (old.status != Status.CONVERGED) | (fresh.objective[best] > old.objective + noticeable(old))
    )
    best = best[better & (old.status != Status.UNBOUNDED)]
    fresh, old = pick(fresh, best), pick(answers, index[best])
    if old.gap is not None:  # the bound still holds
        fresh = fresh._replace(gap=np.maximum(old.objective + old.gap - fresh.objective, 0))
    overwrite(answers, index[best], fresh)
    return index[best]
