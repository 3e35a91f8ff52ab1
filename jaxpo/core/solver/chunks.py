"""The compiled programs behind every top-level solve: many points in one call.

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

from jaxpo.core.distribution.gains import Gain
from jaxpo.core.distribution.measure import Measure
from jaxpo.core.feasible.polytope import Limits, Rows
from jaxpo.core.solver.compiling import program
from jaxpo.core.solver.derivatives import budget_slope
from jaxpo.core.solver.outer import begin, descend
from jaxpo.core.solver.plans import Plan
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.solver.warm_start import first_guess
from jaxpo.core.status import Status

LANES = PartitionSpec(None, "lanes")
# What a place in a chunk holds: nothing, a point with its own start, or one that follows.
VACANT, FRESH, FOLLOWS = 0, 1, 2


class Shared(NamedTuple):
    """The part of a problem that all points have in common. It moves to the device once."""

    tables: dict[str, Any]
    probabilities: Any
    gain: Gain
    rows: Rows


class Point(NamedTuple):
    """The part of a problem that may differ between points."""

    risk_aversion: Any
    budget: Any
    risk: Measure
    extra: Measure | None
    limits: Limits
    min_mean: Any = None


class Figures(NamedTuple):
    """What a portfolio is worth at a point."""

    objective: Any
    mean: Any
    risk: Any


class Answer(NamedTuple):
    """Where a solve ended, whatever its status. Prices are the objective's gain for more room."""

    weights: Any
    objective: Any
    mean: Any
    risk: Any
    status: Any
    prices: Any  # in the order of Polytope.excess
    floor_price: Any
    budget_slope: Any


def joined(shared: Shared, point: Point) -> ArrayProblem:
    """The problem at one point."""
    tables, probabilities, gain, rows = shared
    return ArrayProblem(
        tables, probabilities, gain, point.risk, point.extra, rows, point.limits, point.min_mean
    )


def figures_of(gains: Array, probabilities: Array, point: Point) -> Figures:
    """The reported figures, from the gains alone."""
    mean, risk = probabilities @ gains, point.risk.value(gains, probabilities)
    objective = (1 - point.risk_aversion) * mean - point.risk_aversion * risk
    if point.extra is not None:
        objective += point.extra.value(gains, probabilities)
    return Figures(objective, mean, risk)


def solve_point(shared: Shared, plan: Plan, point: Point, start: Array, role: Array) -> Answer:
    """One solve by one plan."""
    problem = joined(shared, point)
    instance = problem.at(point.risk_aversion, point.budget)
    state = begin(instance, start)
    state = state._replace(
        status=jnp.where(role == VACANT, jnp.int32(Status.INFEASIBLE), state.status)
    )
    end = descend(instance, plan, state)
    duals, others = end.duals, point.limits.rows.size + point.limits.turnover.size
    return Answer(
        end.position.shares,
        *figures_of(instance.gains(end.position.totals), shared.probabilities, point),
        end.status,
        jnp.concatenate([duals.lower, duals.upper, duals.rows[:others]]),
        duals.floor,
        budget_slope(problem, point.risk_aversion, point.budget, end),
    )


def across_lanes(function: Callable[..., Any], *arguments: Any) -> Any:
    """``vmap``, except that a single lane runs bare, so that its branches stay branches."""
    if jax.tree.leaves(arguments)[0].shape[0] > 1:
        return jax.vmap(function)(*arguments)
    result = function(*jax.tree.map(lambda leaf: leaf[0], arguments))
    return jax.tree.map(lambda leaf: leaf[None], result)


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


@program("plan", "mesh")
def solve_chunk(
    shared: Shared, points: Point, starts: Array, roles: Array, plan: Plan, mesh: Mesh | None = None
) -> Answer:
    """Solve a chunk. The steps after the last occupied one cost nothing."""

    def on_device(shared: Shared, points: Point, starts: Array, roles: Array) -> Answer:
        def step(number: Array, answers: Answer) -> Answer:
            point, start, role = jax.tree.map(lambda leaf: leaf[number], (points, starts, roles))
            before = jnp.maximum(number - 1, 0)
            follows = (role == FOLLOWS) & (answers.status[before] == Status.CONVERGED)
            start = jnp.where(follows[:, None], answers.weights[before], start)
            row = across_lanes(functools.partial(solve_point, shared, plan), point, start, role)
            return jax.tree.map(lambda table, entry: table.at[number].set(entry), answers, row)

        scalar, limits = jnp.zeros_like(points.budget), points.limits
        prices = jnp.zeros_like(
            jnp.concatenate([starts, starts, limits.rows, limits.turnover], axis=2)
        )
        failed = jnp.full_like(roles, Status.INFEASIBLE)
        blank = Answer(starts, scalar, scalar, scalar, failed, prices, scalar, scalar)
        return lax.fori_loop(0, jnp.sum(jnp.any(roles != VACANT, axis=1)), step, blank)

    return across_devices(on_device, mesh, shared, points, starts, roles)


@program("steps", "mesh")
def guess_chunk(
    shared: Shared, points: Point, starts: Array, steps: int, mesh: Mesh | None = None
) -> Array:
    """The first-order stage for a whole chunk at once."""

    def on_device(shared: Shared, points: Point, starts: Array) -> Array:
        def guess(point: Point, start: Array) -> Array:
            return first_guess(
                joined(shared, point).at(point.risk_aversion, point.budget), start, steps
            )

        flat = jax.tree.map(
            lambda leaf: leaf.reshape(starts[..., 0].size, *leaf.shape[2:]), (points, starts)
        )
        return across_lanes(guess, *flat).reshape(starts.shape)

    return across_devices(on_device, mesh, shared, points, starts)


@jax.jit
def gains_of(shared: Shared, shares: Array, budget: Array) -> Array:
    """A portfolio's gain in each scenario."""
    return shared.gain({name: table @ shares for name, table in shared.tables.items()}, budget)


@program()
def judge_portfolios(shared: Shared, points: Point, shares: Array) -> tuple[Figures, Array]:
    """The figures of one portfolio for each point, and how far each is from feasible there."""

    def judge(point: Point, shares: Array) -> tuple[Figures, Array]:
        polytope = joined(shared, point).at(point.risk_aversion, point.budget).polytope
        figures = figures_of(gains_of(shared, shares, point.budget), shared.probabilities, point)
        return figures, polytope.violation(shares)

    return across_lanes(judge, points, shares)
