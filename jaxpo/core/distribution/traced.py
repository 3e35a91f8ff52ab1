"""Gains and measures with a function of the user's, as they compute at the time of a call."""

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
    """A measure of a fixed number of scenarios."""

    call: Trace
    convex: bool = static()

    @property
    def traits(self) -> Traits:
        return Traits(convex=self.convex, paddable=False, custom=True)

    def value(self, at: Payoff) -> Array:
        return self.call(at.gains, at.probabilities)


@pytree
class TracedGain(Gain, internal=True):
    """A gain of one scenario's totals, in the money of the budget."""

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


def traced(tree: T, scenarios: int, dtype: Any) -> T:
    """``tree`` with each custom gain and measure replaced by its trace."""
    one, each = (jax.ShapeDtypeStruct(shape, dtype) for shape in ((), (scenarios,)))

    def replaced(node: Any) -> Any:
        if not is_custom(node):
            return node
        if isinstance(node, Measure):
            return TracedMeasure(trace(Measure.__call__, node, each, each), node.traits.convex)
        totals = dict.fromkeys(node.tables, one)
        return TracedGain(trace(lambda node, at: node.function(**at), node, totals), node.tables)

    return jax.tree.map(replaced, tree, is_leaf=is_custom)


def static_parts(value: Any) -> Iterator[Any]:
    """All that a tree's structure, or a tuple of static arguments, holds."""
    if isinstance(value, jax.tree_util.PyTreeDef):
        value = value.node_data(), value.children()
    if isinstance(value, tuple | list):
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
