"""Run a schedule inside a trace: for one problem, or for the lanes of the caller's ``vmap``.

A *lane* is one position of a ``vmap``. Throughout, ``batched`` is a tree of booleans that says
which leaves have a first axis of lanes; the other leaves are common to all lanes. One boolean may
stand for a whole subtree.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxpo.core.hardware import CPU, PLANNED_FOR, Hardware
from jaxpo.core.precision import full_precision
from jaxpo.core.pytree import choose, pick
from jaxpo.core.solver.footprint import Sharing
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.solver.projected_gradient.warm_start import first_guess
from jaxpo.core.solver.schedule import Aim, Setting, schedule
from jaxpo.core.solver.statement import Method, Result
from jaxpo.core.status import UNPROVED, Status, first_status


def take_lanes(tree: Any, batched: Any, index: Any) -> Any:
    """Index the leaves that have lanes, and keep the others whole."""
    return jax.tree.map(lambda has, part: pick(part, index) if has else part, batched, tree)


def zeros_for(function: Callable[..., Any], *arguments: Any) -> Any:
    """Zeros in the shape of a function's result."""
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *arguments))


def across_lanes(function: Callable[..., Any], *arguments: Any, batched: Any = True) -> Any:
    """Apply ``vmap``, but not to a single lane, whose ``cond`` can then skip a branch.

    ``batched`` says which leaves have lanes; all do by default.

    Returns:
        The results, with a first axis of lanes.
    """
    batched = jax.tree.broadcast(batched, arguments)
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
    batched: Any = True,
    earlier: tuple[Any, Array] | None = None,
) -> Any:
    """Call ``function`` on ``width`` lanes at a time, in a loop.

    Args:
        function: Takes the arguments of one lane.
        arguments: Those of all lanes.
        width: How many lanes run side by side.
        batched: Which leaves of the arguments have lanes; all do by default.
        earlier: A result for every lane, and a mask of the lanes that need a new one. Only those
            are run, packed into as few groups as they fill. With None for the results, the other
            lanes get zeros.

    Returns:
        A result for every lane.
    """
    batched = jax.tree.broadcast(batched, arguments)
    count = len(jax.tree.leaves(arguments)[jax.tree.leaves(batched).index(True)])
    call = jax.jit(functools.partial(across_lanes, function, batched=batched))
    if earlier is None and width >= count:
        return call(*arguments)
    results, pending = earlier or (None, jnp.ones(count, bool))
    if results is None:
        blank = zeros_for(call, *take_lanes(arguments, batched, slice(width)))
        results = jax.tree.map(lambda x: jnp.zeros_like(x, shape=(count, *x.shape[1:])), blank)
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


@jax.jit
def run_method(method: Method, point: ArrayProblem, start: Array) -> Result:
    """One method on one point. ``jit`` keeps its trace for the next batch that needs it."""
    return method(point.statement(), start)


@full_precision
def solve_lanes(
    points: ArrayProblem,
    starts: Array,
    batched: ArrayProblem,
    hardware: Hardware,
    *,
    stays_near: Array | None = None,
    cpu_width: int | None = None,
) -> Result:
    """Run the schedule: the first guess and the first stage on all lanes, then the later stages.

    A later stage gets only the lanes that are still ``UNPROVED``, and starts where they ended.

    Args:
        points: The problem of each lane.
        starts: Its variables. A lane whose start is not finite is vacant.
        batched: Which leaves of the points have lanes.
        hardware: That of the device on which the trace will run.
        stays_near: If true, the aim is ``DESCENT``. That changes only the numbers in a method, so
            the flag may be traced.
        cpu_width: The most lanes that run side by side on a CPU. Vacant lanes fill no such group.

    Returns:
        The result of each lane. One that no stage could prove has the status ``MAX_STEPS``, and a
        vacant one ``NON_FINITE``.
    """
    run = functools.partial(in_groups, batched=(batched, True))
    in_tables = batched.tables, batched.riskless_rate, getattr(batched.trading, "weights", None)
    in_probabilities = batched.probabilities, batched.own_probabilities
    sharing = Sharing(*(not any(jax.tree.leaves(each)) for each in (in_tables, in_probabilities)))
    most = min(len(starts), cpu_width) if cpu_width and hardware.kind == CPU else len(starts)
    setting = Setting(hardware, most, sharing, is_traced=True)
    outline = take_lanes(points, batched, 0).statement()
    plan = schedule(outline, setting)
    methods = [stage.method for stage in plan.stages]
    if stays_near is not None:
        methods[0] = choose(
            stays_near, schedule(outline, setting, Aim.DESCENT).stages[0].method, methods[0]
        )
    is_taken = jnp.all(jnp.isfinite(starts), axis=1)
    if plan.guess_steps:

        def guess(point: ArrayProblem, start: Array) -> Array:
            return first_guess(point.statement(), start, steps=plan.guess_steps)

        starts = run(guess, (points, starts), plan.guess_width, earlier=(starts, is_taken))
    result = None
    pending = is_taken

    def run_stage(state: Any, method: Method, width: int) -> tuple[Any, None]:
        result, starts, pending = state
        stage = functools.partial(run_method, method)
        result = run(stage, (points, starts), width, earlier=(result, pending))
        return (result, result.shares, result.status == UNPROVED), None

    def stack(*numbers: Any) -> Array:
        array = jnp.array(numbers)
        return array.astype(starts.dtype) if jnp.issubdtype(array.dtype, jnp.floating) else array

    # Consecutive stages that differ only in their numbers are one loop, and are compiled once.
    stages = zip(methods, (stage.width for stage in plan.stages), strict=True)
    for (_, width), alike in itertools.groupby(stages, lambda x: (jax.tree.structure(x[0]), x[1])):
        stacked = jax.tree.map(stack, *(method for method, _ in alike))
        step = functools.partial(run_stage, width=width)
        if result is None:
            result = zeros_for(step, (None, starts, pending), pick(stacked, 0))[0][0]
        (result, starts, pending), _ = lax.scan(step, (result, starts, pending), stacked)
    assert result is not None
    failures = (~is_taken, Status.NON_FINITE), (pending, Status.MAX_STEPS)
    return result._replace(status=first_status(*failures, otherwise=result.status))


def merging_lanes(
    run: Callable[[Any, Array, Any, Hardware], Any], hardware: Hardware
) -> Callable[[Any, Array], Any]:
    """Turn a function of a batch into one of a lane, such that ``vmap`` gives it the whole batch.

    Nested ``vmap``s become one flat batch, so that it can choose its methods by the whole width,
    and regroup the lanes that are still running.

    Args:
        run: Takes a pytree, a row of shares for each lane, ``batched`` for that pytree, and the
            hardware.
        hardware: That of the device on which the trace will run.

    Returns:
        A function of the pytree and the shares of one lane.
    """

    def on_batch(batched: Any) -> Callable[[Any, Array], Any]:
        @custom_vmap
        def flat(tree: Any, shares: Array) -> Any:
            with PLANNED_FOR(hardware.kind):
                return run(tree, shares, batched, hardware)

        @flat.def_vmap
        def merge(outer: int, flags: Any, tree: Any, shares: Array) -> Any:
            inner = shares.shape[-2]

            def flatten_lanes(leaf: Array, has_inner: bool, has_outer: bool) -> Array:
                if not (has_inner or has_outer):
                    return leaf
                leaf = leaf if has_outer else leaf[None]
                leaf = leaf if has_inner else leaf[:, None]
                rest = leaf.shape[2:]
                return jnp.broadcast_to(leaf, (outer, inner, *rest)).reshape(outer * inner, *rest)

            arguments = jax.tree.map(flatten_lanes, (tree, shares), (batched, True), tuple(flags))
            result = on_batch(jax.tree.map(max, batched, flags[0]))(*arguments)
            result = jax.tree.map(lambda leaf: leaf.reshape(outer, inner, *leaf.shape[1:]), result)
            return result, jax.tree.map(lambda _: True, result)

        return flat

    return lambda tree, shares: pick(
        on_batch(jax.tree.broadcast(False, tree))(tree, shares[None]), 0
    )
