"""What the host needs to know of a problem, in NumPy, so that nothing is compiled for it.

Even a single ``jax.numpy`` operation outside a trace compiles a program. So the few formulas of
``core`` that the host needs between solves have NumPy twins here, which tests hold equal to them.
"""

from typing import Any

import numpy as np

from jaxpo.core.distribution.hinges import on_shares
from jaxpo.core.feasible.blocks import Block
from jaxpo.core.feasible.constraints import BOUNDS, Constraints
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.solver.statement import Statement
from jaxpo.core.solver.trading import TradedAmount, lift_measures


def constraints_at(
    blocks: dict[str, Block], limits: dict[str, Any], budget: Any, owned: Any
) -> Constraints:
    """The constraints on the shares at ``budget``: the twin of ``ArrayProblem.constraints``."""
    constraints = Constraints({}, {})
    for name, block in sorted(blocks.items()):
        limit = limits[name] / np.where(np.isfinite(limits[name]) & (block.absolute > 0), budget, 1)
        if block.with_owned and owned is not None:
            limit = limit - block.normals(owned) @ owned / budget
        if (earlier := constraints.limits.get(block.slot)) is not None:
            limit = np.where(block.sense * earlier < block.sense * limit, earlier, limit)
        constraints.blocks[block.slot] = block
        constraints.limits[block.slot] = limit
    return constraints


def constraints_of(points: ArrayProblem) -> Constraints:
    """The constraints on the shares of one point, or of each point of a batch."""
    budget = np.expand_dims(points.budget, -1)
    return constraints_at(points.blocks, points.limits, budget, points.owned)


def margins_of(block: Block, limits: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The slack of each constraint of a block that reads no gains: negative if it is violated."""
    if block.measures:  # Caps.used would stack the values with JAX
        return limits - np.array([each.value(on_shares(shares)) for each in block.measures])
    return np.asarray(block.margins(limits, on_shares(shares)))


def box_gap_of(polytope: Constraints) -> float:
    """By how much the bounds cross or miss the equality; not positive if they leave a portfolio."""
    lower, upper, plane = polytope.box
    normal, limit = map(np.asarray, plane)
    lowest = np.sum(normal * np.select([normal > 0, normal < 0], [lower, upper]))
    highest = np.sum(normal * np.select([normal > 0, normal < 0], [upper, lower]))
    return float(np.max([limit - highest, lowest - limit, np.max(lower - upper)]))


def variables_of(point: ArrayProblem, shares: np.ndarray) -> np.ndarray:
    """The statement's variables for each row of shares: the twin of ``ArrayProblem.variables``."""
    if (trading := point.trading) is None:
        return shares
    traded = np.abs(shares - trading.centre) @ trading.weights / (np.max(trading.weights) or 1)
    return np.column_stack([shares, traded])


def outline_of(point: ArrayProblem) -> Statement:
    """The standard form of one point, for its shape and traits alone: its numbers mean nothing."""
    outline = point.plain_statement(constraints_of(point))
    if point.trading is None:
        return outline
    outline = lift_measures(outline, point.trading)
    blocks, limits = outline.constraints
    limits = limits | {name: np.append(limits[name], 0) for name in BOUNDS}
    limits[TradedAmount.name] = np.zeros(len(blocks[TradedAmount.name].measures))
    return outline._replace(constraints=Constraints(blocks, limits))
