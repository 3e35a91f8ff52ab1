"""The one record in which a problem goes down to the solver."""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpo.core.distribution.gains import Gain
from jaxpo.core.distribution.measure import Measure
from jaxpo.core.distribution.moments import Mean
from jaxpo.core.feasible.blocks import Block
from jaxpo.core.feasible.constraints import constraints_at
from jaxpo.core.pytree import pick
from jaxpo.core.solver.statement import Statement

# How many fields of an ArrayProblem all its points have in common.
COMMON = 4


class ArrayProblem(NamedTuple):
    """A problem as a pytree of floats, so that ``jax.grad`` accepts it whole.

    In a batch of points, each leaf of the ``settings`` has a first axis.
    """

    tables: dict[str, Any]  # (S, N) each: "returns", "costs" and features, as the gain needs
    probabilities: Any  # (S,)
    gain: Gain
    blocks: dict[str, Block]
    # The settings.
    risk: Any = None
    extra: Any = None
    limits: Any = None  # of each block; absolute ones are in the money of the budget
    risk_aversion: Any = None
    budget: Any = None

    @property
    def shape(self) -> tuple[int, int]:
        """The number of scenarios and of assets."""
        return self.probabilities.shape[0], self.limits["lower"].shape[-1]

    @property
    def settings(self) -> tuple[Any, ...]:
        """The fields that may differ between points."""
        return self[COMMON:]

    def with_settings(self, settings: Any) -> "ArrayProblem":
        """The same data under other settings."""
        return ArrayProblem._make([*self[:COMMON], *settings])

    def with_block(self, block: Block, limits: Any) -> "ArrayProblem":
        """The problem with further constraints."""
        return self._replace(
            blocks=self.blocks | {block.name: block}, limits=self.limits | {block.name: limits}
        )

    def at(self, risk_aversion: Any, budget: Any = None) -> "ArrayProblem":
        """A batch of points in NumPy. Each argument is one number, or one for each point."""
        given = risk_aversion, self.budget if budget is None else budget
        count = max(map(np.size, given))

        def repeated(leaf: Any) -> np.ndarray:
            return np.broadcast_to(np.asarray(leaf, float), (count, *np.shape(leaf)))

        same = jax.tree.map(repeated, (self.risk, self.extra, self.limits))
        return self.with_settings([*same, *(np.full(count, each, float) for each in given)])

    def take(self, index: Any) -> "ArrayProblem":
        """Some points of a batch, or one."""
        return self.with_settings(pick(self.settings, index))

    @property
    def loss(self) -> Measure:
        """Minus the objective."""
        # The mean is linear, so it keeps its place among the convex terms with either sign.
        loss = Mean().times(self.risk_aversion - 1) + self.risk.times(self.risk_aversion)
        return loss if self.extra is None else loss - self.extra

    def statement(self, xp: ModuleType = jnp) -> Statement:
        """The standard form of one point. With ``xp=numpy`` nothing is compiled."""
        constraints = constraints_at(self.blocks, self.limits, self.budget, xp)
        return Statement(
            self.tables, self.probabilities, self.gain, self.budget, self.loss, constraints
        )

    @property
    def is_convex(self) -> bool:
        """Whether every local optimum is global."""
        capped = [measure for block in self.blocks.values() for measure in block.measures]
        return self.gain.linear and sum(capped, self._replace(risk_aversion=1.0).loss).traits.convex


@jax.tree_util.register_pytree_with_keys_class
class NamedLimits(dict[str, Any]):
    """Limits that users read as attributes, and change with ``_replace``."""

    def __getattr__(self, name: str) -> Any:
        if name in self:
            return self[name]
        if name in ("rows", "turnover"):  # a problem without any has an empty list
            return self["lower"][..., :0]
        raise AttributeError(f"there are no limits named {name!r}, only {', '.join(self)}.")

    def _replace(self, **changes: Any) -> "NamedLimits":
        unknown = [name for name in changes if name not in self and np.size(changes[name])]
        if unknown:
            raise ValueError(f"there are no limits named {unknown[0]!r}, only {', '.join(self)}.")
        return NamedLimits({name: changes.get(name, limit) for name, limit in self.items()})

    def tree_flatten_with_keys(self) -> tuple[list[Any], tuple[str, ...]]:
        names = tuple(sorted(self))
        return [(jax.tree_util.GetAttrKey(name), self[name]) for name in names], names

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], limits: Any) -> "NamedLimits":
        return cls(zip(names, limits, strict=True))
