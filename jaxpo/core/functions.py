"""Know a user's function by what it computes now, not by which Python object it is."""

import dataclasses
import hashlib
import re
import uuid
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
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

    What it read of an outer ``grad``, ``vmap`` or ``jit`` are leaves, so that derivatives see them.
    """

    pinned: Pinned = static()
    reads: list[Any]

    def __call__(self, *arguments: Any) -> Array:
        leaves = jax.tree.leaves(arguments)
        return self.pinned.function(self.reads, leaves).astype(leaves[0].dtype)


def words(value: Any) -> Iterator[str]:
    """All that a jaxpr, or a parameter in one, says."""
    if isinstance(value, core.ClosedJaxpr) and value.jaxpr is not value:
        yield from words((value.jaxpr, value.consts))
    elif isinstance(value, core.Jaxpr):
        numbers: dict[Any, int] = {}

        def named(atom: Any) -> Any:
            is_literal = isinstance(atom, core.Literal)
            return str(atom.aval), np.asarray(atom.val) if is_literal else numbers.setdefault(
                atom, len(numbers)
            )

        yield from words(getattr(value, "consts", ()))
        yield from words([named(each) for each in (*value.constvars, *value.invars)])
        for equation in value.eqns:
            name, params = equation.primitive.name, sorted(equation.params.items())
            # The rules of a custom derivative are in the jaxpr already, as far as they are used.
            params = [each for each in params if each[0] == "call_jaxpr"] or params
            atoms = [named(each) for each in (*equation.invars, *equation.outvars)]
            yield from words((name, params, atoms))
        yield from words([named(each) for each in value.outvars])
    elif isinstance(value, tuple | list):
        yield f"({len(value)}"
        for each in value:
            yield from words(each)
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

    No trace sees through a callback into Python, so with one it is the ``owner`` that counts.

    Returns:
        The hash, in hexadecimal.
    """
    text = "\0".join(words(jax.make_jaxpr(lambda *values: function(*values))(*arguments)))
    if ADDRESS.search(text):
        text = f"{ADDRESS.sub('', text)}{THIS_PROCESS}{id(owner)}"
    return hashlib.sha256(text.encode()).hexdigest()


def is_traced(value: Any) -> bool:
    """Whether a value belongs to a transformation that is under way."""
    return isinstance(value, jax.core.Tracer)


def trace(use: Callable[..., Array], node: Any, *arguments: Any) -> Trace:
    """``use(node, *arguments)``, for arguments of these shapes. ``node`` holds a ``function``."""
    (own, tree), owner = jax.tree.flatten(node), node.function
    closed = jax.make_jaxpr(lambda own, *rest: use(jax.tree.unflatten(tree, own), *rest))(
        own, *arguments
    )
    jaxpr, constants = closed.jaxpr, [None if is_traced(each) else each for each in closed.consts]
    outer = [each for each in closed.consts if is_traced(each)]
    dtypes = [each.dtype for each in (*outer, *closed.in_avals)]

    def replay(reads: list[Any], leaves: list[Array]) -> Array:
        values = map(jnp.asarray, [*reads, *leaves], dtypes)
        filled = [next(values) if each is None else each for each in constants]
        return jax.core.eval_jaxpr(jaxpr, filled, *values)[0]

    reads, leaves = [*outer, *own], jax.tree.leaves(arguments)
    digest = digest_of(to_second_order(replay), reads, leaves, owner=owner)
    replay.__dict__["owner"] = owner  # so that nothing else gets its id
    return Trace(Pinned(digest, replay), reads)


def to_second_order(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of the same arguments with all the derivatives in the last that a solver takes."""

    def derivatives(*arguments: Any) -> Any:
        *fixed, last = arguments
        slope = jax.value_and_grad(lambda last: function(*fixed, last).sum())
        return jax.jvp(slope, (last,), (last,))

    return derivatives
