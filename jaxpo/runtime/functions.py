"""Know a user's function by what it computes now, not by which Python object it is."""

import dataclasses
import hashlib
import re
import uuid
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core

ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")
THIS_PROCESS = uuid.uuid4().hex


@dataclasses.dataclass(frozen=True)
class Pinned:
    """A function that equals any other with the same digest."""

    digest: str
    __wrapped__: Any = dataclasses.field(compare=False, repr=False)

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self.__wrapped__(*arguments, **options)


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
    elif isinstance(value, np.ndarray | jax.Array) or hasattr(value, "__array__"):
        is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(value) if is_key else value)
        yield f"{value.dtype}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"
    else:
        yield repr(value)


def pinned(function: Any, use: Callable[..., Any], *arguments: Any) -> Pinned:
    """Trace ``use``, which calls ``function``, with every value that it reads at this moment."""
    text = "\0".join(words(jax.make_jaxpr(lambda *values: use(*values))(*arguments)))
    if ADDRESS.search(text):  # a callback into Python, which no trace sees through
        text = f"{ADDRESS.sub('', text)}{THIS_PROCESS}{id(function)}"
    return Pinned(hashlib.sha256(text.encode()).hexdigest(), function)


def to_second_order(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of the same arguments with all the derivatives in the last that a solver takes."""

    def derivatives(*arguments: Any) -> Any:
        *fixed, last = arguments
        slope = jax.value_and_grad(lambda last: function(*fixed, last).sum())
        return jax.jvp(slope, (last,), (last,))

    return derivatives
