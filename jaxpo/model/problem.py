"""A portfolio problem: scenarios, a gain, a risk, a budget and constraints."""

from collections.abc import Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxpo.core.distribution.gains import ROI, Gain, Return, Totals
from jaxpo.core.distribution.measure import Measure
from jaxpo.core.distribution.tails import CVaRDeviation
from jaxpo.core.distribution.traced import is_custom, traced
from jaxpo.core.feasible.limits import Limits
from jaxpo.core.pytree import pick
from jaxpo.core.solver.solve import ArrayProblem
from jaxpo.core.solver.statement import Point, Shared
from jaxpo.errors import InputError, listing, suggestion
from jaxpo.model.constraints import Constraint
from jaxpo.model.denominators import vanishing_cost
from jaxpo.model.feasible_set import FeasibleSet, Moves
from jaxpo.model.labels import one_each
from jaxpo.model.mistakes import warn_of_fees
from jaxpo.model.numbers import expect, number
from jaxpo.model.scenarios import Scenarios
from jaxpo.runtime.process import double_precision
from jaxpo.runtime.programs import run

T = TypeVar("T")


class Problem:
    """Maximise ``(1 - a) * mean - a * risk + extra`` over shares that add up to 1.

    A problem does not change; ``replace`` makes a variant.

    Args:
        scenarios: The data.
        gain: ``ROI()`` by default where there are costs, else ``Return()``.
        risk: A measure or a weighted sum of them; ``CVaRDeviation(0.95)`` by default.
        budget: B. The quantity bought of an asset is ``share * B / unit price``.
        unit_prices: The budget that one unit of each asset takes.
        constraints: Any of ``Bounds``, ``Capacity``, ``Group``, ``Linear`` and ``Turnover``.
        extra: A measure to add to the objective as it is, such as ``0.2 * ProfitCVaR()``.
        default: The unit price of assets that a mapping leaves out.
    """

    scenarios: Scenarios
    gain: Gain
    risk: Measure
    extra: Measure | None
    budget: float
    constraints: tuple[Constraint, ...]
    _unit_prices: np.ndarray
    _feasible: FeasibleSet

    def __init__(
        self,
        scenarios: Scenarios,
        *,
        gain: Gain | None = None,
        risk: Measure | None = None,
        budget: float = 1.0,
        unit_prices: Any = 1.0,
        constraints: Iterable[Constraint] = (),
        extra: Measure | None = None,
        default: float | None = None,
    ) -> None:
        expect(scenarios, Scenarios, "the first argument", "jaxpo.Scenarios(returns)")
        prices = one_each(unit_prices, scenarios.assets, "unit_prices", default=default)
        if (prices <= 0).any():
            raise InputError(
                "unit_prices must be positive, but is not for "
                f"{listing(scenarios.assets[prices <= 0])}."
            )
        stated = (
            tuple(constraints)
            if isinstance(constraints, Iterable)
            else ()
            if constraints is None
            else (constraints,)
        )
        self.__dict__.update(
            scenarios=scenarios,
            gain=(ROI() if "costs" in scenarios._tables else Return()) if gain is None else gain,
            risk=CVaRDeviation() if risk is None else risk,
            extra=extra,
            budget=number(budget, "the budget", positive=True),
            constraints=stated,
            _unit_prices=prices,
            _feasible=FeasibleSet(stated, scenarios.assets, prices),
        )
        self._check_objective()
        self._check_denominator()

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"a Problem does not change; use problem.replace({name}=...).")

    def _check_objective(self) -> None:
        expect(self.gain, Gain, "gain", "Return(), TotalReturn(), ROI() or a CustomGain")
        expect(self.risk, Measure, "risk", "a measure such as CVaRDeviation(0.95)")
        if self.extra is not None:
            expect(self.extra, Measure, "extra", "a measure such as 0.2 * ProfitCVaR()")
        known = self.scenarios._tables
        for name in self.gain.tables:
            if name not in known:
                remedy = (
                    "Pass costs= to Scenarios."
                    if name == "costs"
                    else "Pass it in Scenarios(features=...)."
                )
                raise InputError(
                    f"the gain needs the table {name!r}, but the scenarios have {listing(known)}. "
                    f"{remedy}{suggestion(name, known)}"
                )
        measures = [
            term for measure in (self.risk, self.extra) if measure for _, _, term in measure.terms()
        ]
        some = jax.ShapeDtypeStruct((len(self.scenarios.index),), float)
        for term in measures:
            if is_custom(term):
                check_function(str(term), (), term, some, some)
        if is_custom(self.gain):
            check_function(
                "the gain", some.shape, self.gain, dict.fromkeys(self.gain.tables, some), 1.0
            )

    def _check_denominator(self) -> None:
        if self.gain.denominator is None:
            return
        costs = self.scenarios._values(self.gain.denominator)
        if self.scenarios._checks_units:
            warn_of_fees(self.scenarios._values("returns"), costs)
        found = vanishing_cost(costs, self._feasible, pick(self._feasible.levels(), 0), self.budget)
        if found is not None:
            scenario, shares = found
            culprits = self.assets[(costs[scenario] * shares <= 0) & (shares != 0)]
            raise InputError(
                "the portfolio's cost can reach zero or less in scenario "
                f"{listing([self.scenarios.index[scenario]])}, through "
                f"{listing(culprits) or 'unlimited short positions'}, and then ROI has no "
                "meaning. Correct the costs, or limit those shares so that the total stays "
                "positive."
            )

    @property
    def assets(self) -> pd.Index:
        """The assets' labels."""
        return self.scenarios.assets

    @property
    def unit_prices(self) -> pd.Series:
        """A copy of the unit prices."""
        return pd.Series(self._unit_prices, index=self.assets, name="unit price", copy=True)

    def replace(self, **changes: Any) -> "Problem":
        """The same problem with some arguments changed, such as ``replace(budget=300)``."""
        names = ("scenarios", "gain", "risk", "budget", "unit_prices", "constraints", "extra")
        arguments = {name: getattr(self, name) for name in names}
        if (self._unit_prices == self._unit_prices[0]).all():  # so that it fits other assets too
            arguments["unit_prices"] = self._unit_prices[0]
        return Problem(**arguments | changes)

    def polytope(self) -> Limits:
        """The feasible shares as an opaque pytree for ``jaxpo.core``, in any precision."""
        return jax.tree.map(np.array, self._feasible.polytope(self.budget))

    def to_jax(self) -> ArrayProblem:
        """The problem as a pytree for ``core.solve``, in JAX's default precision."""
        tables = {name: self.scenarios._values(name) for name in self.gain.tables}
        shared = Shared(tables, self.scenarios._values(None), self.gain, self._feasible.blocks)
        return jax.tree.map(jnp.array, ArrayProblem.of(shared, pick(self._points(0.0), 0)))

    def _traced(self, tree: T) -> T:
        """Gains and measures, with each function of the user's as it computes now."""
        with double_precision():
            return traced(tree, len(self.scenarios.index), float)

    def _shared(self) -> Shared:
        """The data on the device, in float64."""
        padded = all(measure.traits.paddable for measure in (self.risk, self.extra) if measure)
        with double_precision():
            tables = {
                name: self.scenarios._device_values(name, padded) for name in self.gain.tables
            }
            return Shared(
                tables,
                self.scenarios._device_values(None, padded),
                self._traced(self.gain),
                self._feasible.blocks,
            )

    def _points(
        self,
        risk_aversion: Any,
        budget: Any = None,
        *,
        level: Any = None,
        moves: Moves | None = None,
    ) -> Point:
        """Points of this problem; each argument is one number or one for each point."""
        varying = [risk_aversion, budget, level, *(moves or {}).values()]
        count = max(np.size(values) for values in varying if values is not None)

        def each(value: Any) -> np.ndarray:
            return np.broadcast_to(np.asarray(value, float), (count, *np.shape(value)))

        def flat(values: Any) -> np.ndarray:
            return np.full(count, values, float)

        risk, extra = jax.tree.map(each, self._traced((self.risk, self.extra)))
        return Point(
            risk_aversion=flat(risk_aversion),
            budget=flat(self.budget if budget is None else budget),
            risk=risk if level is None else risk.at_level(flat(level)),
            extra=extra,
            levels=self._feasible.levels(count, moves),
        )

    def _shares(
        self, weights: Any, what: str = "weights", default: float | None = None
    ) -> np.ndarray:
        return one_each(weights, self.assets, what, default=default)

    def _gains(self, shares: np.ndarray) -> np.ndarray:
        """The gain in each scenario; an error if one is not defined."""
        totals = {name: self.scenarios._values(name, True) @ shares for name in self.gain.tables}
        gains = run(apply, self._traced(self.gain), totals, self.budget, optimised=False)
        gains = gains[: len(self.scenarios.index)]
        if not np.isfinite(gains).all():
            cause = "its cost is zero or less" if self.gain.denominator else "it is NaN or infinite"
            raise InputError(
                "this portfolio has no gain in scenario "
                f"{listing(self.scenarios.index[~np.isfinite(gains)])}: {cause}."
            )
        return gains

    def __repr__(self) -> str:
        names = ", ".join(dict.fromkeys(part.name for part in self._feasible.parts))
        extra = "" if self.extra is None else f", extra={self.extra}"
        return (
            f"Problem({self.scenarios}, gain={type(self.gain).__name__}(), "
            f"risk={self.risk}{extra}, budget={self.budget:g}, constraints=[{names}])"
        )


def apply(gain: Gain, totals: Totals, budget: jax.Array) -> jax.Array:
    """The gain in each scenario."""
    return gain(totals, budget)


def check_function(what: str, shape: tuple[int, ...], function: Any, *arguments: Any) -> None:
    """Trace a user's function once, so that its fault is told here and not inside the solver."""
    try:
        with double_precision():
            result = jax.eval_shape(lambda *values: function(*values), *arguments)
    except (TypeError, ValueError, IndexError) as error:
        first_line = str(error).partition("\n")[0]
        raise InputError(
            f"JAX cannot trace {what}; write it with jax.numpy and jnp.where. {first_line}"
        ) from error
    if getattr(result, "shape", None) != shape:
        raise InputError(f"{what} must return one number.")
