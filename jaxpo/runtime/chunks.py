"""What every top-level solve compiles: many points in one call, over the devices.

A chunk has the shape (steps, lanes). Lanes run side by side under ``vmap`` and ``shard_map``.
Within a lane, points run in turn, so that each can start from the one before.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxpo.core.feasible.projection import nearest
from jaxpo.core.solver.answer import Answer, Statistics, judge_point, solve_point
from jaxpo.core.solver.lanes import across_lanes
from jaxpo.core.solver.problem import COMMON, ArrayProblem
from jaxpo.core.solver.projected_gradient.warm_start import first_guess
from jaxpo.core.solver.statement import Method
from jaxpo.core.status import Status

LANES = PartitionSpec(None, "lanes")
# What a place in a chunk holds: nothing, a point with its own start, or one that follows.
VACANT, FRESH, FOLLOWS = 0, 1, 2


def across_points(function: Callable[..., Any], points: ArrayProblem, *arguments: Any) -> Any:
    """``function(point, *arguments)`` for each point of a batch, side by side."""
    return across_lanes(
        lambda settings, *own: function(points.with_settings(settings), *own),
        points.settings,
        *arguments,
    )


def across_devices(
    function: Callable[..., Any], mesh: Mesh | None, points: ArrayProblem, *chunk: Any
) -> Any:
    """Give each device its own lanes. No device waits for another inside a loop."""
    if mesh is None:
        return function(points, *chunk)
    own = ArrayProblem._make([PartitionSpec()] * COMMON + [LANES] * len(points.settings))
    specs = (own, *(LANES for _ in chunk))
    spread = jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=LANES, check_vma=False)
    return spread(points, *chunk)


def solve_chunk(
    points: ArrayProblem, starts: Array, roles: Array, method: Method, mesh: Mesh | None = None
) -> Answer:
    """Solve a chunk. The steps after the last occupied one cost nothing."""

    def on_device(points: ArrayProblem, starts: Array, roles: Array) -> Answer:
        def step(number: Array, answers: Answer) -> Answer:
            before = jnp.maximum(number - 1, 0)
            follows = (roles[number] == FOLLOWS) & (answers.status[before] == Status.CONVERGED)
            start = jnp.where(follows[:, None], answers.weights[before], starts[number])
            solve = functools.partial(solve_point, method=method)
            row = across_points(solve, points.take(number), start)
            return jax.tree.map(lambda table, entry: table.at[number].set(entry), answers, row)

        multipliers = {
            block.slot: jnp.zeros_like(points.limits[name]) for name, block in points.blocks.items()
        }
        blank = Answer._make([jnp.zeros_like(points.budget)] * len(Answer._fields))._replace(
            weights=starts,
            status=jnp.full_like(roles, Status.INFEASIBLE),
            multipliers=multipliers,
            unique=roles < 0,
            riskless=roles < 0,
            gap=None,
        )
        return lax.fori_loop(0, jnp.sum(jnp.any(roles != VACANT, axis=1)), step, blank)

    return across_devices(on_device, mesh, points, starts, roles)


def guess_chunk(points: ArrayProblem, starts: Array, steps: int, mesh: Mesh | None = None) -> Array:
    """The first-order stage for a whole chunk at once."""

    def guess(point: ArrayProblem, start: Array) -> Array:
        return first_guess(point.statement(), point.variables(start), steps)[: start.size]

    def on_device(points: ArrayProblem, starts: Array) -> Array:
        settings, flat = jax.tree.map(
            lambda leaf: leaf.reshape(starts[..., 0].size, *leaf.shape[2:]),
            (points.settings, starts),
        )
        return across_points(guess, points.with_settings(settings), flat).reshape(starts.shape)

    return across_devices(on_device, mesh, points, starts)


def judge_portfolios(points: ArrayProblem, shares: Array) -> tuple[Statistics, Array]:
    """``judge_point`` for one portfolio at each point."""
    return across_points(judge_point, points, shares)


def project_portfolios(points: ArrayProblem, shares: Array) -> Array:
    """For each point, the portfolio of its polytope that is nearest to one."""

    def onto_polytope(point: ArrayProblem, shares: Array) -> Array:
        return nearest(shares, point.constraints().polytope).shares

    return across_points(onto_polytope, points, shares)
