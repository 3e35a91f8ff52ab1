"""The limits that pick a point of the efficient frontier."""

from typing import Any, ClassVar

import numpy as np

from jaxpo.core.distribution.moments import Mean
from jaxpo.core.feasible.blocks import Caps
from jaxpo.core.pytree import pytree
from jaxpo.core.solver.answer import Answer
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.model.constraints import Side


class FrontierLimit(Caps):
    """A cap on one measure, whose limit each point sets. A floor caps minus the measure."""

    side: ClassVar[Side]
    sign: ClassVar[float]

    @classmethod
    def at(cls, points: ArrayProblem, values: Any) -> ArrayProblem:
        """One point for each value of the limit; ``points`` is as many or a single one."""
        limits = cls.sign * np.reshape(values, (-1, 1))
        points = points.take(np.arange(len(limits)) % points.budget.size)
        return points._replace(limits=points.limits | {cls.name: limits})

    @classmethod
    def binding(cls, value: float, answer: Answer) -> tuple[str, str, float, float]:
        """Its name, side, value and shadow price."""
        return cls.name, cls.side, value, cls.sign * float(answer.multipliers[cls.name][0])


@pytree
class MeanFloor(FrontierLimit):
    """The mean is at least the limit."""

    name, side, sign = "min_mean", "lower", -1.0


@pytree
class RiskCap(FrontierLimit):
    """The problem's own risk is at most the limit."""

    name, side, sign = "max_risk", "upper", 1.0


MEAN_FLOOR = MeanFloor((Mean().times(MeanFloor.sign),))
