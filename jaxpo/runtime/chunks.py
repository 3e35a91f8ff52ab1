"""The functions that are compiled for a solve: many points in one call, over the devices.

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
from jaxpo.core.pytree import map_own, mark_own
from jaxpo.core.solver.lanes import across_lanes
from jaxpo.core.solver.point import PointResult, Statistics, evaluate_point, solve_point
from jaxpo.core.solver.problem import COMMON, ArrayProblem
from jaxpo.core.solver.projected_gradient.warm_start import first_guess
from jaxpo.core.solver.statement import Method
from jaxpo.core.status import Status

LANES = PartitionSpec(None, "lanes")
# What a place in a chunk holds: nothing, a point with its own start, or a point that starts from
# the answer before it.
VACANT, FRESH, FOLLOWS = range(3)


def across_points(function: Callable[..., Any], points: ArrayProblem, *arguments: Any) -> Any:
    """``function(point, *arguments)`` for each point of a batch, side by side."""
    return across_lanes(
        lambda settings, *own: function(points.with_settings(settings), *own),
        points.settings,
        *arguments,
        batched=mark_own((points.settings, *arguments)),
    )


def call_without_empty_constants(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function, with its empty constants made on the spot.

    A ``shard_map`` takes constants as inputs, and an empty one crashes the compiler of JAX 0.11.2.

    Returns:
        What the function does.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    constants = [x if x.size else jnp.zeros(x.shape, x.dtype) for x in closed.consts]
    results = jax.core.eval_jaxpr(closed.jaxpr, constants, *jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def across_devices(
    function: Callable[..., Any], mesh: Mesh | None, points: ArrayProblem, *chunk: Any
) -> Any:
    """Give each device its own lanes. No device waits for another inside a loop."""
    if mesh is None:
        return function(points, *chunk)
    whole = PartitionSpec()
    own = ArrayProblem._make([*[whole] * COMMON, *mark_own(points.settings, LANES, whole)])
    specs = (own, *(LANES for _ in chunk))
    inner = functools.partial(call_without_empty_constants, function)
    sharded = jax.shard_map(inner, mesh=mesh, in_specs=specs, out_specs=LANES, check_vma=False)
    return sharded(points, *chunk)


def solve_chunk(
    points: ArrayProblem, starts: Array, roles: Array, method: Method, mesh: Mesh | None = None
) -> PointResult:
    """Solve a chunk. The steps after the last occupied one cost nothing."""

    def on_device(points: ArrayProblem, starts: Array, roles: Array) -> PointResult:
        def step(number: Array, results: PointResult) -> PointResult:
            before = jnp.maximum(number - 1, 0)
            follows = (roles[number] == FOLLOWS) & (results.status[before] == Status.CONVERGED)
            start = jnp.where(follows[:, None], results.weights[before], starts[number])
            solve = functools.partial(solve_point, method=method)
            row = across_points(solve, points.take(number), start)
            return jax.tree.map(lambda table, entry: table.at[number].set(entry), results, row)

        multipliers = {
            block.slot: jnp.zeros_like(points.limits[name]) for name, block in points.blocks.items()
        }
        zeros = [jnp.zeros_like(points.budget)] * len(PointResult._fields)
        blank = PointResult._make(zeros)._replace(
            weights=starts,
            status=jnp.full_like(roles, Status.INFEASIBLE),
            multipliers=multipliers,
            is_unique=roles < 0,
        )
        return lax.fori_loop(0, jnp.sum(jnp.any(roles != VACANT, axis=1)), step, blank)

    return across_devices(on_device, mesh, points, starts, roles)


def guess_chunk(points: ArrayProblem, starts: Array, steps: int, mesh: Mesh | None = None) -> Array:
    """The first-order stage for a whole chunk at once."""

    def guess(point: ArrayProblem, start: Array) -> Array:
        return first_guess(point.statement(), point.variables(start), steps)[: start.size]

    def on_device(points: ArrayProblem, starts: Array) -> Array:
        settings, flat = map_own(
            lambda leaf: leaf.reshape(starts[..., 0].size, *leaf.shape[2:]),
            (points.settings, starts),
        )
        return across_points(guess, points.with_settings(settings), flat).reshape(starts.shape)

    return across_devices(on_device, mesh, points, starts)


def evaluate_portfolios(points: ArrayProblem, shares: Array) -> tuple[Statistics, Array]:
    """``evaluate_point`` for one portfolio at each point."""
    return across_points(evaluate_point, points, shares)


def project_portfolios(points: ArrayProblem, shares: Array) -> Array:
    """For each point, project one portfolio onto its polytope."""

    def onto_polytope(point: ArrayProblem, shares: Array) -> Array:
        return nearest(shares, point.constraints().polytope).shares

    return across_points(onto_polytope, points, shares)
