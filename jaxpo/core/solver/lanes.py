"""Run a schedule inside a trace: for one problem, or for the lanes of the caller's ``vmap``.

A *lane* is one position of a ``vmap``. Throughout, ``batched`` is a tree of booleans that says
which leaves have a first axis of lanes; the other leaves are common to all lanes.
"""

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

# A trace may be compiled for any machine, so its lanes are grouped to this fixed size in bytes.
GROUP_BYTES = 2**31


def take_lanes(tree: Any, batched: Any, index: Any) -> Any:
    """Index the leaves that have lanes, and keep the others whole."""
    return jax.tree.map(lambda leaf, has: leaf[index] if has else leaf, tree, batched)


def across_lanes(function: Callable[..., Any], *arguments: Any, batched: Any = None) -> Any:
    """Apply ``vmap``, but not to a single lane, whose ``cond`` can then skip a branch.

    ``batched`` says which leaves have lanes; all do by default.

    Returns:
        The results, with a first axis of lanes.
    """
    batched = jax.tree.map(lambda _: True, arguments) if batched is None else batched
    leaves, tree = jax.tree.flatten(arguments)
    flags = jax.tree.leaves(batched)
    if len(leaves[flags.index(True)]) == 1:
        return pick(function(*take_lanes(arguments, batched, 0)), None)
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
    """Call ``function`` on ``width`` lanes at a time, in a loop.

    Args:
        function: Takes the arguments of one lane.
        arguments: Those of all lanes.
        width: How many lanes run side by side.
        batched: Which leaves of the arguments have lanes; all do by default.
        earlier: A result for every lane, and a mask of the lanes that need a new one. Only those
            are run, packed into as few groups as they fill.

    Returns:
        A result for every lane.
    """
    batched = jax.tree.map(lambda _: True, arguments) if batched is None else batched
    count = len(jax.tree.leaves(arguments)[jax.tree.leaves(batched).index(True)])
    call = jax.jit(functools.partial(across_lanes, function, batched=batched))
    if earlier is None and width >= count:
        return call(*arguments)
    if earlier is None:
        shapes = jax.eval_shape(call, *take_lanes(arguments, batched, slice(width)))
        blank = jax.tree.map(lambda each: jnp.zeros((count, *each.shape[1:]), each.dtype), shapes)
        earlier = blank, jnp.ones(count, bool)
    results, pending = earlier
    rank = jnp.cumsum(pending, dtype=jnp.int32)
    lanes = jnp.arange(count, dtype=jnp.int32)
    # The pending lanes, moved to the front.
    queue = lanes.at[jnp.where(pending, rank - 1, count)].set(lanes, mode="drop")

    def run_group(number: Array, results: Any) -> Any:
        # The last group is filled up with copies of the last lane.
        index = queue[jnp.minimum(number * width + lanes[:width], rank[-1] - 1)]
        found = call(*take_lanes(arguments, batched, index))
        return jax.tree.map(lambda every, some: every.at[index].set(some), results, found)

    return lax.fori_loop(jnp.int32(0), -(-rank[-1] // width), run_group, results)


@full_precision
def solve_lanes(statement: Statement, starts: Array, batched: Statement) -> Result:
    """Run the schedule: the first guess and the first stage on all lanes, then the later stages.

    A later stage gets only the lanes that are still ``UNPROVED``, and starts where they ended.

    Returns:
        The result of each lane. One that no stage could prove has the status ``MAX_STEPS``.
    """
    platform = jax.default_backend()
    run = functools.partial(in_groups, batched=(batched, True))
    shares_tables = not any(batched.tables.values())
    setting = Setting(platform, len(starts), GROUP_BYTES, shares_tables, compiles_lazily=False)
    plan = schedule(take_lanes(statement, batched, 0), setting)
    if plan.guess_steps:
        cached_width = 32  # wider groups fall out of a CPU's cache
        width = min(plan.guess_width, cached_width) if platform == "cpu" else plan.guess_width
        guess = functools.partial(first_guess, steps=plan.guess_steps)
        starts = run(guess, (statement, starts), width)
    first, *later = plan.stages
    result = run(first.method, (statement, starts), first.width)
    for method, width in later:
        earlier = result, result.status == UNPROVED
        result = run(method, (statement, result.shares), width, earlier=earlier)
    exhausted = result.status == UNPROVED
    return result._replace(status=jnp.where(exhausted, jnp.int32(Status.MAX_STEPS), result.status))


def make_batch_solver(batched: Statement) -> Callable[[Statement, Array], Result]:
    """Wrap ``solve_lanes`` so that a further ``vmap`` adds lanes instead of a further axis.

    Nested ``vmap``s thus become one flat batch, and the schedule sees its whole width.

    Returns:
        A function of the statement and the starts.
    """

    @custom_vmap
    def solve(statement: Statement, starts: Array) -> Result:
        return solve_lanes(statement, starts, batched)

    @solve.def_vmap
    def merge(outer: int, flags: Any, statement: Statement, starts: Array) -> Any:
        inner = starts.shape[-2]

        def flatten_lanes(leaf: Array, has_inner: bool, has_outer: bool) -> Array:
            if not (has_inner or has_outer):
                return leaf
            leaf = leaf if has_outer else leaf[None]
            leaf = leaf if has_inner else leaf[:, None]
            rest = leaf.shape[2:]
            return jnp.broadcast_to(leaf, (outer, inner, *rest)).reshape(outer * inner, *rest)

        arguments = jax.tree.map(flatten_lanes, (statement, starts), (batched, True), tuple(flags))
        result = make_batch_solver(jax.tree.map(max, batched, flags[0]))(*arguments)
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
    result = make_batch_solver(flags[0])(statement, starts)
    return result, jax.tree.map(lambda _: True, result)
