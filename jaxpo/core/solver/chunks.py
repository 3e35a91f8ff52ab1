"""What every top-level solve compiles: many points in one call.

A chunk has the shape (steps, lanes). Lanes run side by side under ``vmap`` and ``shard_map``.
Within a lane, points run in turn, so that each can start from the one before.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxpo.core.distribution.measure import Measure, Payoff
from jaxpo.core.feasible.limits import slot_of
from jaxpo.core.feasible.projection import nearest
from jaxpo.core.pytree import pick
from jaxpo.core.solver.derivatives import budget_slope, is_strict_vertex, least_reduced_cost
from jaxpo.core.solver.kernel import pivots
from jaxpo.core.solver.lanes import across_lanes
from jaxpo.core.solver.statement import Method, Point, Shared, statement_at
from jaxpo.core.solver.warm_start import first_guess
from jaxpo.core.status import Status

LANES = PartitionSpec(None, "lanes")
# What a place in a chunk holds: nothing, a point with its own start, or one that follows.
VACANT, FRESH, FOLLOWS = 0, 1, 2


class Figures(NamedTuple):
    """What a portfolio is worth at a point."""

    objective: Any
    mean: Any
    risk: Any


class Answer(NamedTuple):
    """Where a solve ended, whatever its status."""

    weights: Any
    objective: Any
    mean: Any
    risk: Any
    status: Any
    multipliers: Any  # by block: the objective's gain for a unit more room
    budget_slope: Any
    least_reduced_cost: Any
    scales: Any  # (2,) how much the mean and the risk typically change with the shares
    unique: Any  # whether it is known that no other portfolio ties


def noticeable(answers: Answer) -> Any:
    """The least difference in objective that is more than the solver's own error."""
    return 1e-11 * abs(answers.risk) + 1e-13 * (abs(answers.objective) + abs(answers.mean))


def figures_of(at: Payoff, point: Point) -> Figures:
    """The reported figures, from the portfolio alone."""
    mean, risk = at.probabilities @ at.gains, point.risk.value(at)
    objective = (1 - point.risk_aversion) * mean - point.risk_aversion * risk
    if point.extra is not None:
        objective += point.extra.value(at)
    return Figures(objective, mean, risk)


def scales_of(at: Payoff, risk: Measure, value: Array, spread: Array) -> Array:
    """The spread of the assets' gains, and what the risk makes of that much more of it."""
    shaken = at._replace(gains=at.gains + spread * (2 * (jnp.arange(at.gains.size) % 2) - 1))
    change = jnp.abs(risk.smooth(shaken, None) - risk.smooth(at, None))
    hinged = sum(family.scale * spread for family in risk.hinges(at))
    size = jnp.nan_to_num(change, posinf=0) + hinged + jnp.abs(value)
    return jnp.stack([spread, jnp.where(size > 0, size, spread)])


def solve_point(shared: Shared, method: Method, point: Point, start: Array) -> Answer:
    """One solve by one method."""
    statement = statement_at(shared, point)
    result = method(statement, start)
    at = statement.payoff(result.shares, result.totals)
    figures = figures_of(at, point)
    return Answer(
        result.shares,
        *figures,
        result.status,
        result.multipliers,
        budget_slope(shared, point, result),
        jnp.full_like(start[0], jnp.inf)
        if statement.is_convex
        else least_reduced_cost(statement, result),
        scales_of(at, point.risk, figures.risk, result.scale.spread),
        is_strict_vertex(statement, result)
        if getattr(method, "kernel", None) is pivots and statement.is_convex
        else jnp.bool_(False),
    )


def across_devices(
    function: Callable[..., Any], mesh: Mesh | None, shared: Shared, *chunk: Any
) -> Any:
    """Give each device its own lanes. No device waits for another inside a loop."""
    if mesh is None:
        return function(shared, *chunk)
    specs = (PartitionSpec(), *(LANES for _ in chunk))
    return jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=LANES, check_vma=False)(
        shared, *chunk
    )


def solve_chunk(
    shared: Shared,
    points: Point,
    starts: Array,
    roles: Array,
    method: Method,
    mesh: Mesh | None = None,
) -> Answer:
    """Solve a chunk. The steps after the last occupied one cost nothing."""

    def on_device(shared: Shared, points: Point, starts: Array, roles: Array) -> Answer:
        def step(number: Array, answers: Answer) -> Answer:
            point, start, role = pick((points, starts, roles), number)
            before = jnp.maximum(number - 1, 0)
            follows = (role == FOLLOWS) & (answers.status[before] == Status.CONVERGED)
            start = jnp.where(follows[:, None], answers.weights[before], start)
            row = across_lanes(functools.partial(solve_point, shared, method), point, start)
            return jax.tree.map(lambda table, entry: table.at[number].set(entry), answers, row)

        scalar = jnp.zeros_like(points.budget)
        multipliers = {
            slot_of(name, block): jnp.zeros_like(points.levels[name])
            for name, block in shared.blocks.items()
        }
        failed = jnp.full_like(roles, Status.INFEASIBLE)
        pair = jnp.stack([scalar, scalar], axis=-1)
        blank = Answer(
            starts, scalar, scalar, scalar, failed, multipliers, scalar, scalar, pair, roles < 0
        )
        return lax.fori_loop(0, jnp.sum(jnp.any(roles != VACANT, axis=1)), step, blank)

    return across_devices(on_device, mesh, shared, points, starts, roles)


def guess_chunk(
    shared: Shared, points: Point, starts: Array, steps: int, mesh: Mesh | None = None
) -> Array:
    """The first-order stage for a whole chunk at once."""

    def on_device(shared: Shared, points: Point, starts: Array) -> Array:
        def guess(point: Point, start: Array) -> Array:
            return first_guess(statement_at(shared, point), start, steps)

        flat = jax.tree.map(
            lambda leaf: leaf.reshape(starts[..., 0].size, *leaf.shape[2:]), (points, starts)
        )
        return across_lanes(guess, *flat).reshape(starts.shape)

    return across_devices(on_device, mesh, shared, points, starts)


def gains_of(shared: Shared, shares: Array, budget: Array) -> Array:
    """A portfolio's gain in each scenario."""
    return shared.gain({name: table @ shares for name, table in shared.tables.items()}, budget)


def judge_portfolios(shared: Shared, points: Point, shares: Array) -> tuple[Figures, Array]:
    """The figures of one portfolio for each point, and the most by which each breaks a limit."""

    def judge(point: Point, shares: Array) -> tuple[Figures, Array]:
        statement = statement_at(shared, point)
        at = statement.payoff(shares)
        return figures_of(at, point), jnp.max(statement.limits.excess(at))

    return across_lanes(judge, points, shares)


def project_portfolios(shared: Shared, points: Point, shares: Array) -> Array:
    """For each point, the portfolio of its polytope that is nearest to one."""
    return across_lanes(
        lambda point, shares: nearest(shares, statement_at(shared, point).limits.polytope).shares,
        points,
        shares,
    )
