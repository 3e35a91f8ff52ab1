"""Count the loop steps that a JAX program takes one after another, inner loops included.

No device can overlap these, so the count says the same about a GPU as about the CPU it is made on.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core

from jaxpo.core.precision import full_precision
from jaxpo.runtime import batch
from jaxpo.runtime.chunks import solve_chunk

Counted = tuple[list[Any], Any]


def has_loops(equation: Any) -> bool:
    """Whether an equation is a loop or holds one."""
    inner = (each for jaxpr in core.jaxprs_in_params(equation.params) for each in jaxpr.eqns)
    return equation.primitive.name in ("while", "scan") or any(map(has_loops, inner))


def run_while(inputs: list[Any], params: dict[str, Any]) -> Counted:
    """Under ``vmap`` the test has an entry for each lane, and the loop runs while any is true."""
    first, last = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def going(carry: list[Any]) -> Any:
        return run(params["cond_jaxpr"], *inputs[:first], *carry)[0][0]

    def step(state: Counted) -> Counted:
        lanes = going(state[0])
        new, inner = run(params["body_jaxpr"], *inputs[first:last], *state[0])
        kept = [
            jnp.where(lanes.reshape(lanes.shape + (1,) * (each.ndim - lanes.ndim)), each, old)
            for each, old in zip(new, state[0], strict=True)
        ]
        return kept, state[1] + inner + 1

    return lax.while_loop(lambda state: jnp.any(going(state[0])), step, (inputs[last:], 0))


def run_scan(inputs: list[Any], params: dict[str, Any]) -> Counted:
    """A loop of fixed length."""
    if "ft_in" in params:  # after JAX 0.10
        first, count, _ = map(len, params["ft_in"].unpack())
    else:
        first, count = params["num_consts"], params["num_carry"]

    def step(state: Counted, row: list[Any]) -> tuple[Counted, list[Any]]:
        outputs, inner = run(params["jaxpr"], *inputs[:first], *state[0], *row)
        return (outputs[:count], state[1] + inner + 1), outputs[count:]

    carry, rows = inputs[first : first + count], inputs[first + count :]
    (carry, steps), rows = lax.scan(step, (carry, 0), rows, params["length"], params["reverse"])
    return [*carry, *rows], steps


def run_equation(equation: Any, inputs: list[Any]) -> Counted:
    """The outputs of one equation, and its loop steps."""
    primitive, params = equation.primitive, equation.params
    if not has_loops(equation):
        outputs = primitive.bind(*inputs, **primitive.get_bind_params(params))
        return outputs if primitive.multiple_results else [outputs], 0
    if primitive.name == "cond":
        branches = [functools.partial(run, each) for each in params["branches"]]
        return lax.switch(inputs[0], branches, *inputs[1:])
    if primitive.name in ("while", "scan"):
        return (run_while if primitive.name == "while" else run_scan)(inputs, params)
    return run(
        next(params[key] for key in ("jaxpr", "call_jaxpr", "call") if key in params), *inputs
    )


def run(closed: Any, *arguments: Any) -> Counted:
    """Evaluate a closed jaxpr, and count its loop steps."""
    jaxpr, steps = closed.jaxpr, jnp.zeros((), int)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))

    def read(atoms: list[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, core.Literal) else values[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        outputs, inner = run_equation(equation, read(equation.invars))
        values.update(zip(equation.outvars, outputs, strict=True))
        steps += inner
    return read(jaxpr.outvars), steps


def counting(function: Callable[..., Any]) -> Callable[..., tuple[Any, Any]]:
    """A compiled function that returns the result of ``function`` and its loop steps."""

    @jax.jit
    def counted(*arguments: Any) -> tuple[Any, Any]:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        outputs, steps = run(closed, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs), steps

    return counted


@contextlib.contextmanager
def solver_steps() -> Iterator[list[int]]:
    """A list that gets the loop steps of each chunk that the top-level functions solve."""
    counts, program, usual = [], counting(full_precision(solve_chunk)), batch.run

    def counted(function: Callable[..., Any], *data: Any, **options: Any) -> Any:
        if function is not solve_chunk:
            return usual(function, *data, **options)
        answers, steps = jax.device_get(program(*data))
        counts.append(int(steps))
        return answers

    with mock.patch.object(batch, "run", counted):
        yield counts
