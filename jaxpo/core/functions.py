"""Identify a user's function by what it computes now, not by which Python object it is.

``jit`` keys a function by identity. It would compile again when a notebook cell is rerun, and miss
a change to a global that the function reads. A hash of the function's jaxpr has neither fault.
"""

import dataclasses
import hashlib
import itertools
import re
import uuid
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxpo.core.pytree import pytree, static
from jaxpo.errors import InputError

ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")
THIS_PROCESS = uuid.uuid4().hex


@dataclasses.dataclass(frozen=True)
class Pinned:
    """A function that equals any other with the same digest."""

    digest: str
    function: Callable[..., Any] = dataclasses.field(compare=False, repr=False)


@pytree
class Trace:
    """A function as it computed when it was traced. It returns one array.

    ``reads`` has its constants, the values that it took from an outer ``grad``, ``vmap`` or
    ``jit``, and the fields of its measure. They are leaves, so that other values need no other
    program, and derivatives reach them.
    """

    pinned: Pinned = static()
    reads: list[Any]

    is_common: ClassVar[bool] = True

    def __call__(self, *arguments: Any) -> Array:
        leaves = jax.tree.leaves(arguments)
        return self.pinned.function(self.reads, leaves).astype(leaves[0].dtype)


def serialise(value: Any) -> Iterator[str]:
    """Write out a jaxpr, or a parameter of one, so that equal text means an equal computation.

    Variables are numbered in order of appearance, and arrays are replaced by a hash of their bytes.

    Yields:
        Pieces of text.

    Raises:
        InputError: If it holds a tracer, whose value is not known.
    """
    if isinstance(value, core.ClosedJaxpr) and value.jaxpr is not value:
        yield from serialise((value.jaxpr, value.consts))
    elif isinstance(value, core.Jaxpr):
        numbers: dict[Any, int] = {}

        def describe(atom: Any) -> Any:
            if isinstance(atom, core.Literal):
                return str(atom.aval), np.asarray(atom.val)
            return str(atom.aval), numbers.setdefault(atom, len(numbers))

        yield from serialise(getattr(value, "consts", ()))
        yield from serialise([describe(each) for each in (*value.constvars, *value.invars)])
        for equation in value.eqns:
            params = sorted(equation.params.items())
            # The rules of a custom derivative are in the jaxpr already, as far as they are used.
            params = [each for each in params if each[0] == "call_jaxpr"] or params
            atoms = [describe(each) for each in (*equation.invars, *equation.outvars)]
            yield from serialise((equation.primitive.name, params, atoms))
        yield from serialise([describe(each) for each in value.outvars])
    elif isinstance(value, tuple | list):
        yield f"({len(value)}"
        for each in value:
            yield from serialise(each)
    elif is_traced(value):
        raise InputError(
            "a gain or measure of your own class reads a value of an outer grad, vmap or jit. "
            "Make that value a field of the class, or use CustomGain or GainsMeasure."
        )
    elif isinstance(value, np.ndarray | jax.Array) or hasattr(value, "__array__"):
        is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(value) if is_key else value)
        yield f"{value.dtype}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"
    else:
        yield repr(value)


def digest_of(function: Callable[..., Any], *arguments: Any, owner: Any = None) -> str:
    """A hash of what ``function`` computes, with every value that it reads at this moment.

    A trace cannot see into a callback to Python. If there is one, the hash also depends on this
    process and on the identity of ``owner``.

    Returns:
        The hash, in hexadecimal.
    """
    text = "\0".join(serialise(jax.make_jaxpr(lambda *values: function(*values))(*arguments)))
    if ADDRESS.search(text):
        text = f"{ADDRESS.sub('', text)}{THIS_PROCESS}{id(owner)}"
    return hashlib.sha256(text.encode()).hexdigest()


def is_traced(value: Any) -> bool:
    """Whether a value belongs to a transformation that is under way."""
    return isinstance(value, jax.core.Tracer)


def is_data(constant: Any) -> bool:
    """Whether a constant keeps its value as a float32, or is a float itself. A key does not."""
    if jax.dtypes.issubdtype(constant.dtype, jnp.integer):
        return bool(np.abs(constant).max(initial=0) < 2**24)
    return jax.dtypes.issubdtype(constant.dtype, jnp.floating) or constant.dtype == bool


def lift_literals(jaxpr: Any) -> tuple[Any, list[np.ndarray]]:
    """Make each float that is written in a jaxpr's own equations one of its first arguments.

    Returns:
        The new jaxpr, and the values of those arguments.
    """
    variables = []
    values = []

    def lift(atom: Any) -> Any:
        kind = atom.aval
        if not (isinstance(atom, core.Literal) and jnp.issubdtype(kind.dtype, jnp.floating)):
            return atom
        variables.append(core.Var(kind))
        values.append(np.array(atom.val, kind.dtype))
        return variables[-1]

    equations = [each.replace(invars=list(map(lift, each.invars))) for each in jaxpr.eqns]
    arguments = [*variables, *jaxpr.invars]
    names = jaxpr.debug_info.with_unknown_names()
    lifted = core.Jaxpr(jaxpr.constvars, arguments, jaxpr.outvars, equations, jaxpr.effects, names)
    return lifted, values


def trace(use: Callable[..., Array], node: Any, *arguments: Any) -> Trace:
    """Trace ``use(node, *arguments)`` once, and wrap the result so that it can be replayed.

    Args:
        use: Calls the user's function.
        node: The gain or measure whose field ``function`` that is.
        *arguments: Arrays, or their shapes and dtypes.

    Returns:
        A function of such arguments. Its ``pinned`` part equals that of any other that computes the
        same from its ``reads``.
    """
    own, tree = jax.tree.flatten(node)
    make = jax.make_jaxpr(lambda own, *rest: use(jax.tree.unflatten(tree, own), *rest))
    closed = make(own, *arguments)
    jaxpr, literals = lift_literals(closed.jaxpr)
    fixed = [None if is_traced(each) or is_data(each) else each for each in closed.consts]
    taken = [x for x, kept in zip(closed.consts, fixed, strict=True) if kept is None]
    taken = [each if is_traced(each) else np.array(each) for each in taken] + literals
    is_constant = [not is_traced(each) for each in taken]
    dtypes = [each.dtype for each in (*taken, *closed.in_avals)]

    def replay(reads: list[Any], leaves: list[Array]) -> Array:
        arrays = map(jnp.asarray, [*reads, *leaves], dtypes)
        # A slope in a constant may be NaN, as that of a power in its exponent is.
        pairs = itertools.zip_longest(arrays, is_constant)
        values = (lax.stop_gradient(each) if is_held else each for each, is_held in pairs)
        filled = [next(values) if each is None else each for each in fixed]
        return jax.core.eval_jaxpr(jaxpr, filled, *values)[0]

    reads = [*taken, *own]
    leaves = jax.tree.leaves(arguments)
    digest = digest_of(to_second_order(replay), reads, leaves, owner=node.function)
    replay.__dict__["owner"] = node.function  # keeps it alive, so that nothing else gets its id
    return Trace(Pinned(digest, replay), reads)


def to_second_order(function: Callable[..., Any]) -> Callable[..., Any]:
    """Add the first and second derivatives in the last argument, so that a hash covers them."""

    def derivatives(*arguments: Any) -> Any:
        *fixed, last = arguments
        slope = jax.value_and_grad(lambda last: function(*fixed, last).sum())
        return jax.jvp(slope, (last,), (last,))

    return derivatives
