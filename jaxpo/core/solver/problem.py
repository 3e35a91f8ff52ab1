"""The one record in which a problem goes down to the solver."""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpo.core.distribution.gains import Gain, Return, Totals
from jaxpo.core.distribution.hinges import Payoff
from jaxpo.core.distribution.measure import Measure, Traits
from jaxpo.core.distribution.moments import Mean
from jaxpo.core.distribution.shares import Distance
from jaxpo.core.feasible.blocks import Block
from jaxpo.core.feasible.constraints import Constraints, constraints_at, on_shares
from jaxpo.core.pytree import pick
from jaxpo.core.solver.statement import Statement
from jaxpo.core.solver.trading import with_traded, with_trading
from jaxpo.core.tolerances import tolerances

# How many fields of an ArrayProblem all its points have in common.
COMMON = 6


class ArrayProblem(NamedTuple):
    """A problem as a pytree of floats, so that ``jax.grad`` accepts it whole.

    In a batch of points, each leaf of the ``settings`` has a first axis.
    """

    tables: dict[str, Any]  # (S, N) each: "returns", "costs" and features, as the gain needs
    probabilities: Any  # (S,)
    gain: Gain
    blocks: dict[str, Block]
    riskless_rate: Any = None  # that cash earns, if there can be any
    trading: Distance | None = None  # the cost of trading, as a measure of the shares
    # The settings.
    risk: Any = None
    extra: Any = None
    limits: Any = None  # of each block; absolute ones are in the money of the budget
    risk_aversion: Any = None
    budget: Any = None
    own_probabilities: Any = None  # (S,), for a point that weighs the scenarios otherwise

    @property
    def effective_probabilities(self) -> Any:
        """The probabilities at one point."""
        return self.probabilities if self.own_probabilities is None else self.own_probabilities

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
        fields: list[Any] = [*self[:COMMON], *settings]
        return ArrayProblem(*fields)

    def with_block(self, block: Block, limits: Any) -> "ArrayProblem":
        """The problem with further constraints."""
        return self._replace(
            blocks=self.blocks | {block.name: block}, limits=self.limits | {block.name: limits}
        )

    def on_polytope(self, returns: Any, risk: Measure, risk_aversion: float) -> "ArrayProblem":
        """Another objective, on one scenario of returns, within this point's polyhedral blocks."""
        blocks = {name: block for name, block in self.blocks.items() if block.is_polyhedral}
        limits = {name: self.limits[name] for name in blocks}
        bare = ArrayProblem({"returns": returns[None]}, np.ones(1), Return(), blocks)
        return bare.with_settings((risk, None, limits, risk_aversion, self.budget))

    def at(self, risk_aversion: Any, budget: Any = None) -> "ArrayProblem":
        """A batch of points in NumPy. Each argument is one number, or one for each point."""
        given = risk_aversion, self.budget if budget is None else budget
        count = max(map(np.size, given))

        def repeated(leaf: Any) -> np.ndarray:
            return np.broadcast_to(np.asarray(leaf, float), (count, *np.shape(leaf)))

        same = jax.tree.map(repeated, (self.risk, self.extra, self.limits))
        own = [np.full(count, each, float) for each in given]
        return self.with_settings([*same, *own, jax.tree.map(repeated, self.own_probabilities)])

    def take(self, index: Any) -> "ArrayProblem":
        """Some points of a batch, or one."""
        return self.with_settings(pick(self.settings, index))

    @property
    def capped(self) -> list[Measure]:
        """The measures that have a limit."""
        return [measure for block in self.blocks.values() for measure in block.measures]

    @property
    def loss(self) -> Measure:
        """Minus the objective."""
        # The mean is linear, so it keeps its place among the convex terms with either sign.
        loss = Mean().times(self.risk_aversion - 1) + self.risk.times(self.risk_aversion)
        return loss if self.extra is None else loss - self.extra

    def constraints(self, xp: ModuleType = jnp) -> Constraints:
        """Those of one point, on its shares. With ``xp=numpy`` nothing is compiled."""
        return constraints_at(self.blocks, self.limits, self.budget, xp)

    def net(self, totals: Totals, shares: Any) -> Totals:
        """A portfolio's totals, with what its cash earns and less what its trades cost."""
        extras = [] if self.riskless_rate is None else [self.riskless_rate * (1 - shares.sum())]
        extras += [] if self.trading is None else [-self.trading.value(on_shares(shares))]
        return totals | {"returns": sum(extras, totals["returns"])} if extras else totals

    def payoff(self, shares: Array) -> Payoff:
        """What the measures see of a portfolio at one point."""
        totals = self.net({name: table @ shares for name, table in self.tables.items()}, shares)
        return Payoff(self.gain(totals, self.budget), self.effective_probabilities, shares)

    def statement(self, xp: ModuleType = jnp) -> Statement:
        """The standard form of one point. With ``xp=numpy``, for its shape and traits alone."""
        tables, rate = self.tables, self.riskless_rate
        if rate is not None and xp is jnp:
            tables = tables | {"returns": tables["returns"] - rate}
        plain = Statement(
            tables,
            self.effective_probabilities,
            self.gain,
            self.budget,
            self.loss,
            self.constraints(xp),
            rate,
        )
        return plain if self.trading is None else with_trading(plain, self.trading, xp)

    def snapped(self, shares: Array) -> Array:
        """The shares, with those that are a rounding error off a kink on it: no trade is none."""
        inside = self.constraints()
        for centre in (
            each.centre for each in (*self.capped, self.trading) if isinstance(each, Distance)
        ):
            near = jnp.abs(shares - centre) <= tolerances(shares).rounding
            shares = jnp.where(
                near & (inside.lower < shares) & (shares < inside.upper), centre, shares
            )
        return shares

    def variables(self, shares: Array) -> Array:
        """The variables of the statement for a portfolio. The shares come first."""
        return shares if self.trading is None else with_traded(shares, self.trading)

    @property
    def traits(self) -> Traits:
        """Those of the objective and of all capped measures together."""
        return sum(self.capped, self._replace(risk_aversion=1.0).loss).traits

    @property
    def is_convex(self) -> bool:
        """Whether every local optimum is global."""
        traits = self.traits
        return self.gain.linear and traits.convex and (traits.monotone or self.trading is None)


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
