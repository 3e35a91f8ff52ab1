"""Restate a mean-variance problem by its means and its covariance, which are formed once.

A solve then never passes over the scenarios, and its program serves any number of them.
"""

import functools
from typing import Any

import numpy as np

from jaxpo.core.distribution.gains import Return
from jaxpo.core.distribution.measure import Measure
from jaxpo.core.distribution.moments import Mean, Variance
from jaxpo.core.distribution.quadratic import QuadraticForm
from jaxpo.core.pytree import replaced
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.solver.schedule import has_few_rows

# A covariance matrix has lost the digits that tell nearly riskless portfolios apart: those whose
# variance is below this part of what it would be if all assets moved together.
LEAST_VARIANCE = 1e-6
# The numbers that are centred at a time, which bounds the memory that it takes.
BLOCK = 2**22


def needs_only_moments(point: ArrayProblem) -> bool:
    """Whether a variance of the returns counts, and nothing else of the scenarios but the mean."""
    measures = [point.risk, *point.capped, *([] if point.extra is None else [point.extra])]
    kinds = {type(term) for each in measures for *_, term in each.terms() if term.traits.of_gains}
    is_plain = (
        type(point.gain) is Return and point.own_probabilities is None and point.owned is None
    )
    return is_plain and kinds - {Mean} == {Variance}


class Moments:
    """The first two moments of a problem's returns. Each is computed when it is first needed."""

    def __init__(self, point: ArrayProblem) -> None:
        self._returns: Any = point.tables["returns"]
        self._probabilities: Any = point.probabilities

    @functools.cached_property
    def mean(self) -> np.ndarray:
        """That of each asset."""
        return self._probabilities @ self._returns

    def _deviations(self, rows: slice) -> np.ndarray:
        """Some rows of the matrix F for which the covariance is ``F' F``."""
        centred = self._returns[rows] - self.mean
        centred *= np.sqrt(self._probabilities[rows, None])
        return centred

    @functools.cached_property
    def variance(self) -> QuadraticForm | None:
        """The variance as a measure of the shares; None if most optima would be riskless."""
        scenarios, assets = self._returns.shape
        if has_few_rows(scenarios, assets):
            return QuadraticForm(
                loadings=self._deviations(slice(None)).T, specific=np.zeros(assets)
            )
        if scenarios <= assets:
            return None
        step = max(assets, BLOCK // assets)
        blocks = (self._deviations(slice(at, at + step)) for at in range(0, scenarios, step))
        return QuadraticForm(functools.reduce(np.add, (each.T @ each for each in blocks)))

    def is_nearly_riskless(self, weights: np.ndarray) -> np.ndarray:
        """For each of some portfolios, whether it takes the scenarios to tell its variance."""
        if self.variance is None or (matrix := self.variance.matrix) is None:
            return np.zeros(len(weights), bool)
        together = (np.abs(weights) @ np.sqrt(matrix.diagonal())) ** 2
        return np.sum((weights @ matrix) * weights, axis=1) < LEAST_VARIANCE * together

    def _restate_measure(self, measure: Any) -> Any:
        if type(measure) is Variance:
            return self.variance
        return measure.mapped(self._restate_measure) if isinstance(measure, Measure) else measure

    def restate(self, points: ArrayProblem) -> ArrayProblem:
        """Mean-variance points on the one row of means. There must be a ``variance``."""
        blocks = {
            name: replaced(block, measures=tuple(map(self._restate_measure, block.measures)))
            if block.measures
            else block
            for name, block in points.blocks.items()
        }
        return points._replace(
            tables={"returns": self.mean[None]},
            probabilities=np.ones(1),
            blocks=blocks,
            risk=self._restate_measure(points.risk),
            extra=self._restate_measure(points.extra),
        )
