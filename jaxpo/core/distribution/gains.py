"""Gains: what a portfolio's totals are worth in each scenario."""

import inspect
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxpo.core.kinds import Kind
from jaxpo.core.pytree import pytree, static
from jaxpo.errors import InputError

Totals = dict[str, Array]
"""For each scenario table, ``table @ shares``: one value for each scenario, per unit of budget."""


class Gain(Kind, internal=True):
    """A scenario-by-scenario function of the portfolio's totals."""

    # Whether it is linear in the shares, so that a convex risk makes a convex problem.
    linear: ClassVar[bool] = False
    # Whether the outer loop needs the gain's own Hessian to converge in a few rounds.
    curved: ClassVar[bool] = False
    # The user wrote it, so it may have corners.
    custom: ClassVar[bool] = False
    depends_on_budget: ClassVar[bool] = False
    # The table whose total it divides by, which must stay positive.
    denominator: ClassVar[str | None] = None
    # Its name on the axis of a figure and in a saved sweep.
    label: ClassVar[str] = "Gain"

    @property
    def tables(self) -> tuple[str, ...]:
        """The names of the scenario tables that the gain reads."""
        return ("returns",)

    def __call__(self, totals: Totals, budget: Array) -> Array:
        """The gain in each scenario."""
        return totals["returns"]


def add_totals(totals: Totals, more: Totals) -> Totals:
    """The sum of two sets of totals. The second may lack some tables, or hold single numbers."""
    return {name: each + more[name] if name in more else each for name, each in totals.items()}


@pytree
class Return(Gain):
    """The return per unit of budget, ``returns @ shares``.

    Example:
        >>> Return()({"returns": jnp.array([0.5, 1.5])}, 100.0).tolist()
        [0.5, 1.5]
    """

    linear = True
    label = "Return (per unit of budget)"


@pytree
class TotalReturn(Gain):
    """The return in the money of the budget, ``budget * (returns @ shares)``.

    Example:
        >>> TotalReturn()({"returns": jnp.array([0.5, 1.5])}, 100.0).tolist()
        [50.0, 150.0]
    """

    linear = True
    depends_on_budget = True
    label = "Total return (units of the budget)"

    def __call__(self, totals: Totals, budget: Array) -> Array:
        return budget * totals["returns"]


@pytree
class Profit(Gain):
    """Revenue less cost in the money of the budget, ``budget * ((returns - costs) @ shares)``.

    With present values in both tables it is a net present value. Cash earns the riskless rate.

    Example:
        >>> totals = {"returns": jnp.array([0.5, 1.5]), "costs": jnp.array([1.0, 1.0])}
        >>> Profit()(totals, 100.0).tolist()
        [-50.0, 50.0]
    """

    linear = True
    depends_on_budget = True
    label = "Profit (units of the budget)"

    @property
    def tables(self) -> tuple[str, ...]:
        return ("returns", "costs")

    def __call__(self, totals: Totals, budget: Array) -> Array:
        return budget * (totals["returns"] - totals["costs"])


@pytree
class ROI(Gain):
    """The return on investment, ``(returns @ shares) / (costs @ shares)``.

    The denominator must be positive in every scenario for every feasible portfolio. The problem is
    not convex, so an optimum may be only local.

    Example:
        >>> ROI()({"returns": jnp.array([0.5, 1.5]), "costs": jnp.array([1.0, 2.0])}, 1.0).tolist()
        [0.5, 0.75]
    """

    denominator = "costs"
    label = "ROI (return per unit of cost)"

    @property
    def tables(self) -> tuple[str, ...]:
        return ("returns", "costs")

    def __call__(self, totals: Totals, budget: Array) -> Array:
        return totals["returns"] / jnp.where(totals["costs"] > 0, totals["costs"], jnp.nan)


@pytree
class CustomGain(Gain):
    """Your own gain: a JAX function of the portfolio's totals in one scenario.

    Each parameter without a default names a table: ``returns``, ``costs`` or a key of
    ``Scenarios(features=...)``. It receives that scenario's entry of ``budget * (table @ shares)``.
    The problem is not assumed to be convex, so an optimum may be only local.

    Args:
        function: Written in ``jax.numpy``. It returns one number.

    Raises:
        InputError: If no parameter of the function names a table.

    Example:
        >>> taxed = CustomGain(lambda returns, costs, co2: (returns - 0.08 * co2) / costs)
        >>> taxed.tables
        ('returns', 'costs', 'co2')
    """

    function: Callable[..., Array] = static()

    curved = custom = True
    depends_on_budget = True

    def __post_init__(self) -> None:
        if not callable(self.function) or not self.tables:
            raise InputError(
                "CustomGain needs a function whose parameters name scenario tables, "
                "such as lambda returns, costs: returns - costs."
            )

    @property
    def tables(self) -> tuple[str, ...]:
        parameters = inspect.signature(self.function).parameters.values()
        return tuple(each.name for each in parameters if each.default is each.empty)

    def __call__(self, totals: Totals, budget: Array) -> Array:
        return jax.vmap(self.function)(**{name: budget * totals[name] for name in self.tables})
