"""Count the loop steps that a JAX program takes one after another, inner loops included.

No device can overlap these, so the count says the same about a GPU as about the CPU it is made on.
Each loop and each branch is a *site*, with a number that stays in the compiled program's metadata.
"""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jaxpo.core.hardware import ACCELERATOR, PLANNED_FOR
from jaxpo.core.precision import full_precision
from jaxpo.runtime import programs

# The outputs of some equations, and how often they have run each site.
Counted = tuple[list[Any], Any]
LOOPS = "while", "scan"


def as_accelerator() -> Any:
    """A context in which any device takes the methods and widths of a GPU."""
    return mock.patch.dict(os.environ, JAXPO_SCHEDULE=ACCELERATOR)


def is_site(equation: Any) -> bool:
    """Whether an equation is a loop, or a branch that is chosen as the program runs."""
    is_branch = equation.primitive.name == "cond" and not equation.params.get("branches_platforms")
    return is_branch or equation.primitive.name in LOOPS


def has_sites(equation: Any) -> bool:
    """Whether an equation is a site or holds one."""
    inner = (each for jaxpr in core.jaxprs_in_params(equation.params) for each in jaxpr.eqns)
    return is_site(equation) or any(map(has_sites, inner))


def site_of(equation: Any) -> int:
    """The number of a loop, or of a first branch."""
    return int(equation.source_info.name_stack.stack[-1].name.removeprefix("site"))


class Traced:
    """A function's jaxpr with numbered sites.

    Attributes:
        is_loop: For each site, whether it is a loop.
    """

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        self.result_tree = jax.tree.structure(shapes)
        self.is_loop: list[bool] = []
        self.closed = self._numbered(closed)

    def _numbered(self, part: Any) -> Any:
        """A copy of an equation's parameter, in which each site has its number as a name scope."""
        if isinstance(part, core.ClosedJaxpr) and part.jaxpr is not part:
            return core.ClosedJaxpr(self._numbered(part.jaxpr), part.consts)
        if isinstance(part, core.Jaxpr):
            return part.replace(eqns=[self._numbered_equation(each) for each in part.eqns])
        return tuple(map(self._numbered, part)) if type(part) is tuple else part

    def _numbered_equation(self, equation: Any) -> Any:
        if not has_sites(equation):
            return equation
        source = equation.source_info
        if is_site(equation):
            source = source.replace(name_stack=source.name_stack.extend(f"site{len(self.is_loop)}"))
            branches = equation.params.get("branches", [None])
            self.is_loop += [equation.primitive.name in LOOPS] * len(branches)
        params = {name: self._numbered(value) for name, value in equation.params.items()}
        return equation.replace(params=params, source_info=source)

    def loop_steps(self, counts: Any) -> Any:
        """The steps of all loops together."""
        return counts @ np.array(self.is_loop, np.int32)

    def count(self, *leaves: Any) -> Counted:
        """Evaluate the function on the leaves of its arguments, and count its sites."""
        return self._run(self.closed, leaves, jnp.zeros(len(self.is_loop), jnp.int32))

    def _run(self, closed: Any, arguments: Any, counts: Any) -> Counted:
        jaxpr = getattr(closed, "jaxpr", closed)
        given = [*getattr(closed, "consts", ()), *arguments]
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

        def read(atoms: list[Any]) -> list[Any]:
            return [atom.val if isinstance(atom, core.Literal) else values[atom] for atom in atoms]

        for equation in jaxpr.eqns:
            outputs, counts = self._run_equation(equation, read(equation.invars), counts)
            values.update(zip(equation.outvars, outputs, strict=True))
        return read(jaxpr.outvars), counts

    def _run_equation(self, equation: Any, inputs: list[Any], counts: Any) -> Counted:
        primitive = equation.primitive
        params = equation.params
        if not has_sites(equation) or params.get("branches_platforms"):
            outputs = primitive.bind(*inputs, **primitive.get_bind_params(params))
            return outputs if primitive.multiple_results else [outputs], counts
        if primitive.name == "cond":
            branches = [functools.partial(self._run, each) for each in params["branches"]]
            counts = counts.at[site_of(equation) + inputs[0]].add(1)
            return lax.switch(inputs[0], branches, inputs[1:], counts)
        if primitive.name in LOOPS:
            run_loop = self._run_while if primitive.name == "while" else self._run_scan
            return run_loop(site_of(equation), params, inputs, counts)
        inner = next(params[key] for key in ("jaxpr", "call_jaxpr", "call") if key in params)
        return self._run(inner, inputs, counts)

    def _run_while(self, site: int, params: Any, inputs: list[Any], counts: Any) -> Counted:
        """Under ``vmap`` the test has an entry for each lane. The loop runs while any is true."""
        first = params["cond_nconsts"]
        last = first + params["body_nconsts"]

        def going(state: Counted) -> Any:
            return self._run(params["cond_jaxpr"], [*inputs[:first], *state[0]], state[1])[0][0]

        def step(state: Counted) -> Counted:
            lanes = going(state)
            carry, counts = state
            new, counts = self._run(params["body_jaxpr"], [*inputs[first:last], *carry], counts)
            kept = [
                jnp.where(lanes.reshape(lanes.shape + (1,) * (each.ndim - lanes.ndim)), each, old)
                for each, old in zip(map(jnp.asarray, new), carry, strict=True)
            ]
            return kept, counts.at[site].add(1)

        return lax.while_loop(lambda state: jnp.any(going(state)), step, (inputs[last:], counts))

    def _run_scan(self, site: int, params: Any, inputs: list[Any], counts: Any) -> Counted:
        if "ft_in" in params:  # after JAX 0.10
            first, size, _ = map(len, params["ft_in"].unpack())
        else:
            first = params["num_consts"]
            size = params["num_carry"]

        def step(state: Counted, row: list[Any]) -> tuple[Counted, list[Any]]:
            carry, counts = state
            outputs, counts = self._run(params["jaxpr"], [*inputs[:first], *carry, *row], counts)
            return (outputs[:size], counts.at[site].add(1)), outputs[size:]

        start = inputs[first : first + size], counts
        rows = inputs[first + size :]
        (carry, counts), rows = lax.scan(step, start, rows, params["length"], params["reverse"])
        return [*carry, *rows], counts


def counting(function: Callable[..., Any]) -> Callable[..., tuple[Any, Any]]:
    """A compiled function that returns the result of ``function`` and its loop steps."""

    @jax.jit
    def counted(*arguments: Any) -> tuple[Any, Any]:
        traced = Traced(function, *arguments)
        outputs, counts = traced.count(*jax.tree.leaves(arguments))
        return traced.result_tree.unflatten(outputs), traced.loop_steps(counts)

    return counted


class Call(NamedTuple):
    """One run of a compiled program by a top-level function."""

    signature: programs.Signature
    traced: Traced
    counts: np.ndarray

    @property
    def is_on_accelerator(self) -> bool:
        return self.signature.planned_for == ACCELERATOR

    @property
    def steps(self) -> int:
        return int(self.traced.loop_steps(self.counts))


def trace_program(signature: programs.Signature) -> Traced:
    """What ``programs.run`` would compile."""
    function = full_precision(functools.partial(signature.function, **dict(signature.static)))
    leaves = [jax.ShapeDtypeStruct(*each) for each in signature.shapes]
    with PLANNED_FOR(signature.planned_for):
        return Traced(function, *signature.tree.unflatten(leaves))


@contextlib.contextmanager
def counted_calls() -> Iterator[list[Call]]:
    """A list that gets each program that the top-level functions run, with its counts."""
    calls: list[Call] = []

    @functools.cache
    def counting_program(signature: programs.Signature) -> programs.Program:
        traced = trace_program(signature)
        count = jax.jit(traced.count)

        def execute(*leaves: Any) -> list[Any]:
            outputs, counts = count(*leaves)
            calls.append(Call(signature, traced, np.asarray(counts)))
            return outputs

        return programs.Program(execute, traced.result_tree, optimised=True)

    with mock.patch.object(programs, "look_up", counting_program):
        yield calls
