"""Limits that a question adds to its points: on the mean, the risk or the objective."""

from typing import Any, ClassVar

import numpy as np

from jaxpo.core.distribution.measure import Measure
from jaxpo.core.distribution.moments import Mean
from jaxpo.core.distribution.shares import Distance
from jaxpo.core.feasible.blocks import Block, Caps, Rows
from jaxpo.core.feasible.distance import Balls
from jaxpo.core.pytree import pytree
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.model.parts import Side


class FrontierLimit(Caps):
    """A cap on one measure, whose limit each point sets. A floor caps minus the measure."""

    side: ClassVar[Side] = "lower"
    sign: ClassVar[float] = -1.0

    def at(self, points: ArrayProblem, values: Any) -> ArrayProblem:
        """One point for each value of the limit; ``points`` is as many or a single one."""
        limits = self.sign * np.reshape(values, (-1, 1))
        return points.take(np.arange(len(limits)) % points.budget.size).with_block(self, limits)


@pytree
class MeanFloor(FrontierLimit):
    """The mean is at least the limit."""

    name = "min_mean"
    floors_mean = True


@pytree
class ObjectiveFloor(FrontierLimit):
    """The problem's own objective is at least the limit."""

    name = "min_objective"


@pytree
class RiskCap(FrontierLimit):
    """The problem's own risk is at most the limit."""

    name = "max_risk"
    side = "upper"
    sign = 1.0


MEAN_FLOOR = MeanFloor((Mean().times(MeanFloor.sign),))


def points_at_floors(
    arrays: ArrayProblem, risk_aversion: float, measure: Measure, floors: Any
) -> ArrayProblem:
    """Points that minimise a measure, each with the objective at or above one of the floors."""
    floor = ObjectiveFloor((arrays._replace(risk_aversion=risk_aversion).loss,))
    return floor.at(arrays._replace(risk=measure, extra=None).at(1.0), floors)


def spare_blocks(problem: ArrayProblem) -> dict[str, Block]:
    """What an analyst tries next: groups, a limit on turnover and a floor on the mean."""
    none = np.zeros(problem.shape[1])
    blocks = Rows(none[None], np.zeros(1)), Balls((Distance(none),)), MEAN_FLOOR
    spare: dict[str, Block] = {block.name: block for block in blocks}
    # Without any of them a program compiles in half the time, which a first solve feels most.
    return spare if spare.keys() & problem.blocks.keys() else {}
