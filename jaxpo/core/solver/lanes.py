"""Run a schedule inside a trace: for one problem, or for the lanes of the caller's ``vmap``."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxpo.core.precision import full_precision
from jaxpo.core.pytree import pick
from jaxpo.core.solver.projected_gradient.warm_start import first_guess
from jaxpo.core.solver.schedule import Setting, schedule
from jaxpo.core.solver.statement import Result, Statement
from jaxpo.core.status import UNPROVED, Status

# Wider groups of the first-order stage fall out of a CPU's cache.
CPU_GUESS_WIDTH = 32
# A trace may be compiled for any machine, so its lanes are grouped to this fixed size in bytes.
GROUP_BYTES = 2**31


def lanes_of(tree: Any, batched: Any, index: Any) -> Any:
    """Some lanes of the leaves that have lanes."""
    return jax.tree.map(lambda leaf, has: leaf[index] if has else leaf, tree, batched)


def across_lanes(function: Callable[..., Any], *arguments: Any, batched: Any = None) -> Any:
    """``vmap``, except that a single lane runs bare, so that its branches stay branches.

    ``batched`` says which leaves have lanes; all do by default.

    Returns:
        The results, with a first axis of lanes.
    """
    batched = jax.tree.map(lambda _: True, arguments) if batched is None else batched
    (leaves, tree), flags = jax.tree.flatten(arguments), jax.tree.leaves(batched)
    if len(leaves[flags.index(True)]) == 1:
        return pick(function(*lanes_of(arguments, batched, 0)), None)
    axes = [0 if flag else None for flag in flags]
    return jax.vmap(lambda leaves: function(*jax.tree.unflatten(tree, leaves)), (axes,))(leaves)


def in_groups(
    function: Callable[..., Any],
    arguments: tuple[Any, ...],
    width: int,
    *,
    batched: Any = None,
    earlier: tuple[Any, Array] | None = None,
) -> Any:
    """Call ``function`` on ``width`` lanes at a time.

    ``earlier`` is a result for every lane, and a mask of those that need a new one.

    Returns:
        A result for every lane.
    """
    batched = jax.tree.map(lambda _: True, arguments) if batched is None else batched
    count = len(jax.tree.leaves(arguments)[jax.tree.leaves(batched).index(True)])
    call = jax.jit(functools.partial(across_lanes, function, batched=batched))
    if earlier is None and width >= count:
        return call(*arguments)
    if earlier is None:
        shapes = jax.eval_shape(call, *lanes_of(arguments, batched, slice(width)))
        blank = jax.tree.map(lambda each: jnp.zeros((count, *each.shape[1:]), each.dtype), shapes)
        earlier = blank, jnp.ones(count, bool)
    results, pending = earlier
    rank, lanes = jnp.cumsum(pending, dtype=jnp.int32), jnp.arange(count, dtype=jnp.int32)
    queue = lanes.at[jnp.where(pending, rank - 1, count)].set(lanes, mode="drop")

    def group(number: Array, results: Any) -> Any:
        # The last group is filled up with copies of the last lane.
        index = queue[jnp.minimum(number * width + lanes[:width], rank[-1] - 1)]
        found = call(*lanes_of(arguments, batched, index))
        return jax.tree.map(lambda every, some: every.at[index].set(some), results, found)

    return lax.fori_loop(jnp.int32(0), -(-rank[-1] // width), group, results)


@full_precision
def solve_lanes(statement: Statement, starts: Array, batched: Statement) -> Result:
    """Solve each lane. Every stage after the first gets a compacted batch of what is left."""
    platform, flags = jax.default_backend(), (batched, True)
    shares_tables = not any(batched.tables.values())
    setting = Setting(platform, len(starts), GROUP_BYTES, shares_tables, compiles_lazily=False)
    plan = schedule(lanes_of(statement, batched, 0), setting)
    if plan.guess_steps:
        width = min(plan.guess_width, CPU_GUESS_WIDTH) if platform == "cpu" else plan.guess_width
        guess = functools.partial(first_guess, steps=plan.guess_steps)
        starts = in_groups(guess, (statement, starts), width, batched=flags)
    first, *later = plan.stages
    result = in_groups(first.method, (statement, starts), first.width, batched=flags)
    for method, width in later:
        earlier = result, result.status == UNPROVED
        result = in_groups(
            method, (statement, result.shares), width, batched=flags, earlier=earlier
        )
    exhausted = result.status == UNPROVED
    return result._replace(status=jnp.where(exhausted, jnp.int32(Status.MAX_STEPS), result.status))


def with_lanes(batched: Statement) -> Callable[[Statement, Array], Result]:
    """``solve_lanes``, to which a further ``vmap`` adds more lanes instead of a further axis."""

    @custom_vmap
    def solve(statement: Statement, starts: Array) -> Result:
        return solve_lanes(statement, starts, batched)

    @solve.def_vmap
    def merge(outer: int, outer_flags: Any, statement: Statement, starts: Array) -> Any:
        inner = starts.shape[-2]

        def merged(leaf: Array, has_inner: bool, has_outer: bool) -> Array:
            if not (has_inner or has_outer):
                return leaf
            leaf = leaf if has_outer else leaf[None]
            leaf = leaf if has_inner else leaf[:, None]
            rest = leaf.shape[2:]
            return jnp.broadcast_to(leaf, (outer, inner, *rest)).reshape(outer * inner, *rest)

        arguments = jax.tree.map(merged, (statement, starts), (batched, True), tuple(outer_flags))
        result = with_lanes(jax.tree.map(max, batched, outer_flags[0]))(*arguments)
        result = jax.tree.map(lambda leaf: leaf.reshape(outer, inner, *leaf.shape[1:]), result)
        return result, jax.tree.map(lambda _: True, result)

    return solve


@custom_vmap
def solve_statement(statement: Statement, start: Array) -> Result:
    """Solve one problem by its schedule. Under ``vmap`` the schedule is that of the whole batch."""
    return pick(solve_lanes(statement, start[None], jax.tree.map(lambda _: False, statement)), 0)


@solve_statement.def_vmap
def _solve_statements(count: int, flags: Any, statement: Statement, start: Array) -> Any:
    starts = start if flags[1] else jnp.broadcast_to(start, (count, *start.shape))
    result = with_lanes(flags[0])(statement, starts)
    return result, jax.tree.map(lambda _: True, result)
