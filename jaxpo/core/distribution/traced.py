"""Replace users' functions in gains and measures by their traces, taken at the time of a call.

A compiled program is then keyed by what such a function computes from the values that it reads.
"""

from collections.abc import Iterator
from typing import Any, TypeVar

import jax
from jax import Array

from jaxpo.core.distribution.gains import Gain, Totals
from jaxpo.core.distribution.hinges import Payoff
from jaxpo.core.distribution.kernels import is_added_kernel
from jaxpo.core.distribution.measure import Measure, Traits
from jaxpo.core.functions import Trace, trace
from jaxpo.core.pytree import pytree, static

T = TypeVar("T")


@pytree
class TracedMeasure(Measure, internal=True):
    """The trace of a user's measure. It fits one number of scenarios only."""

    call: Trace
    convex: bool = static()

    @property
    def traits(self) -> Traits:
        return Traits(convex=self.convex, paddable=False, custom=True)

    def value(self, at: Payoff) -> Array:
        return self.call(at.gains, at.probabilities)


@pytree
class TracedGain(Gain, internal=True):
    """The trace of a user's gain: a function of one scenario's totals, in the budget's money."""

    call: Trace
    names: tuple[str, ...] = static()

    curved = custom = True
    depends_on_budget = True

    @property
    def tables(self) -> tuple[str, ...]:
        return self.names

    def __call__(self, totals: Totals, budget: Array) -> Array:
        return jax.vmap(self.call)({name: budget * totals[name] for name in self.names})


def is_custom(node: Any) -> bool:
    """Whether a gain or a measure holds a function of the user's."""
    return isinstance(node, Gain | Measure) and hasattr(node, "function")


def trace_functions(tree: T, scenarios: int, dtype: Any) -> T:
    """``tree`` with each custom gain and measure replaced by its trace."""
    one, each = (jax.ShapeDtypeStruct(shape, dtype) for shape in ((), (scenarios,)))

    def replace(node: Any) -> Any:
        if not is_custom(node):
            return node
        if isinstance(node, Measure):
            return TracedMeasure(trace(Measure.__call__, node, each, each), node.traits.convex)
        totals = dict.fromkeys(node.tables, one)
        return TracedGain(trace(lambda node, at: node.function(**at), node, totals), node.tables)

    return jax.tree.map(replace, tree, is_leaf=is_custom)


def static_parts(value: Any) -> Iterator[Any]:
    """Flatten a tree's structure, or a tuple of static arguments, into the objects in it."""
    if isinstance(value, jax.tree_util.PyTreeDef):
        yield from static_parts((value.node_data(), value.children()))
    elif isinstance(value, tuple | list):
        yield len(value)
        for each in value:
            yield from static_parts(each)
    else:
        yield value


def is_foreign(part: Any) -> bool:
    """Whether a static part is code of the user's that was not traced, and so may change unseen."""
    if isinstance(part, str):
        return is_added_kernel(part)
    if isinstance(part, jax.sharding.Mesh) or not callable(part):
        return False
    name = f"{getattr(part, '__module__', '')}.{getattr(part, '__qualname__', '<')}"
    return "<" in name or not name.startswith(("jaxpo.", "builtins."))
