"""The portfolio with the best ratio of excess gain to risk.

For a price k of risk, the optimum of ``excess - k * risk`` is one for some risk aversion. It has
the best ratio if ``excess = degree * k * risk`` there. For degree 1, taking that as the next k is
Dinkelbach's method, which ends after a few solves; for degree 2 the secant rule follows it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpo.analysis.optimum.frontier_limits import MEAN_FLOOR, MeanFloor
from jaxpo.analysis.optimum.portfolio import Solution, to_solution
from jaxpo.core.distribution.hinges import Payoff
from jaxpo.core.distribution.measure import Measure, Traits
from jaxpo.core.pytree import pytree
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.status import Status
from jaxpo.core.tolerances import DOUBLE
from jaxpo.errors import ConvergenceError, InfeasibleError, InputError, UnboundedError
from jaxpo.model.problem import Problem
from jaxpo.search import Answer, Effort, Engine, bisect, deadline, price_of_radius, within_radius


@pytree
class SquareRoot(Measure, internal=True):
    """The root of a convex measure of degree two: a norm, and so convex as well."""

    measure: Measure

    @property
    def traits(self) -> Traits:
        return self.measure.traits._replace(exact=False, degree=1, curvature_rank=None)

    def value(self, at: Payoff) -> Array:
        square = self.measure.value(at)
        return jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1)), 0)

    def mapped(self, change: Callable[[Measure], Measure]) -> Measure:
        return SquareRoot(change(self.measure))


class Tangent(NamedTuple):
    """The optimum at one price of risk."""

    price: float
    answer: Answer
    excess: float
    degree: int

    @property
    def denominator(self) -> float:
        """The risk in the unit of the gains."""
        return max(float(self.answer.risk), 0.0) ** (1 / self.degree)

    @property
    def ratio(self) -> float:
        """What is maximised."""
        return self.excess / self.denominator

    @property
    def implied(self) -> float:
        """The price at which this portfolio would have the best ratio."""
        return self.excess / (self.degree * float(self.answer.risk))


def has_ratio(problem: Problem, here: Tangent) -> bool:
    """Whether a portfolio beats the riskless rate. Refuses a problem that has no best ratio."""
    answer = here.answer
    beats = bool(here.excess > DOUBLE.gap * answer.gain_scale)
    if not beats and not here.price:
        fault = f"no allowed portfolio beats the riskless rate of {answer.mean - here.excess:.6g}"
        if problem.feasible_set.has_cash:  # it earns that rate, so the highest mean moves with it
            raise InfeasibleError(f"{fault}. Lower the rate, or relax a constraint.")
        raise InfeasibleError(
            f"{fault}: the highest mean is {answer.mean:.6g}. Lower the rate below that, or relax "
            "a constraint."
        )
    if beats and here.denominator <= 1e-6 * here.excess:  # so small a risk is the rounding of none
        raise UnboundedError(
            f"the ratio has no maximum: a portfolio whose mean is {here.excess:.3g} above the "
            f"riskless rate has a {problem.risk} of {answer.risk:.3g}. Use a risk that stays "
            "positive, such as a deviation. State any riskless asset by Invested and riskless_rate."
        )
    return beats


@dataclass
class PriceSearch:
    """The search for the price of risk at which the optimum has the best ratio.

    Attributes:
        engine: Solves the points.
        arrays: The problem, with the risk to divide by.
        rate: The riskless gain.
        support: A portfolio whose holdings and lots are kept, if any.
        tolerance: The final relative error in the price. The ratio's is about its square.
        prices_left: How many more it may try.
        found: The optima so far that beat the riskless gain.
        best: The answer, once it is known.
    """

    engine: Engine
    arrays: ArrayProblem
    rate: float
    support: np.ndarray | None = None
    tolerance: float = 1e-9
    prices_left: int = 100
    found: list[Tangent] = field(default_factory=list)
    best: Tangent | None = None

    def _solve(self, price: float) -> Answer:
        """The optimum at a price."""
        engine = self.engine
        point = self.arrays.at(price / (1 + price))
        last = self.found[-1].answer.weights if self.found else None
        if self.support is not None:
            answers = engine.solve(point, self.support, effort=Effort.SAME_SUPPORT)
        elif engine.is_convex and not engine.is_discrete and len(self.found) > 2:
            answers = engine.solve(point, last)  # by now the prices are close together
        else:
            answers = engine.improve(point, engine.solve(point, leaves_time=True), last)
        return engine.single(point, answers)

    def _is_too_low(self, price: float) -> bool:
        """Solve at a price, and tell on which side the right one lies."""
        self.prices_left -= 1
        answer = self._solve(price)
        here = Tangent(
            price, answer, float(answer.mean) - self.rate, self.arrays.risk.traits.degree
        )
        if has_ratio(self.engine.problem, here):
            self.found.append(here)
            self.best = here if abs(here.implied - price) <= self.tolerance * price else None
            return here.implied > price
        if (
            answer.risk < -DOUBLE.gap * answer.gain_scale
            and MeanFloor.name not in self.arrays.blocks
        ):
            # Cash that earns interest has a negative CVaR, and so is the optimum at any high price
            # of risk. From here on, a floor on the mean keeps the search above the riskless rate.
            floor = self.rate + DOUBLE.stationary * answer.gain_scale
            self.arrays = self.arrays.with_block(MEAN_FLOOR, MeanFloor.sign * np.array([floor]))
            return self._is_too_low(price)
        if self.found and here.degree == 1 and price == (last := self.found[-1]).implied:
            # Cash alone ties with the last portfolio, so that is optimal at this price too.
            kept = {name: getattr(last.answer, name) for name in ("weights", "mean", "risk")}
            self.best = last._replace(price=price, answer=answer.replace(**kept))
        return False

    def _next_prices(self, low: float, high: float) -> list[float]:
        """The first guess that lies strictly within the bracket; none once the search is over."""
        if self.best is not None or high - low <= self.tolerance * low or not self.prices_left:
            return []
        guesses = [each.implied for each in self.found[-1:]]
        if len(self.found) > 1 and self.found[-1].degree == 2 and self.found[-2].price > 0:
            # For a variance, this is piecewise linear in 1 / price, so the secant rule ends.
            x = 1 / np.array([each.price for each in self.found[-2:]])
            y = x * [each.excess for each in self.found[-2:]]
            y -= [2 * each.answer.risk for each in self.found[-2:]]
            with np.errstate(all="ignore"):
                guesses.insert(0, float(1 / (x[1] - y[1] * (x[1] - x[0]) / (y[1] - y[0]))))
        middle = math.sqrt(low * high) if low and high < math.inf else math.nan
        guesses += [middle, high / 8, 8 * low, 1.0]
        return [next(each for each in guesses if low < each < high)]

    def run(self) -> Tangent:
        """Search the prices from 0 upward.

        Returns:
            The optimum at the right price. If the bracket closes on none, the best ratio met.

        Raises:
            ConvergenceError: If the bracket does not close.
        """
        self._is_too_low(0.0)
        low, high = bisect(lambda x: [self._is_too_low(x.item())], 0, math.inf, self._next_prices)
        if self.best is not None:
            return self.best
        if not self.found or high - low > self.tolerance * low:
            raise ConvergenceError(
                "no best ratio was proved, so none is returned. Try finite Bounds."
            )
        best = max(self.found, key=lambda each: each.ratio)
        is_proved = np.all([each.answer.is_proved for each in self.found])
        return best._replace(answer=best.answer.replace(is_proved=is_proved))


def tangent_portfolio(engine: Engine, arrays: ArrayProblem, rate: float) -> Tangent:
    """The optimum with the best ratio, for a riskless gain of ``rate`` and a bounded mean."""
    if arrays.risk.traits.degree == 1 or not engine.is_discrete:
        return PriceSearch(engine, arrays, rate).run()
    # On a frontier with gaps, only Dinkelbach's method is sure to end at the best ratio.
    rooted = PriceSearch(engine, arrays._replace(risk=SquareRoot(arrays.risk)), rate).run().answer
    best = PriceSearch(engine, arrays, rate, rooted.weights).run()
    return best._replace(answer=best.answer.replace(is_proved=rooted.is_proved))


def tangent_at_any_size(engine: Engine, rate: float) -> Tangent:
    """Find the best ratio, even if the positions may grow without limit.

    Below the right price the objective is then unbounded, and at it a whole ray may be optimal, as
    for a neutral book. So the search runs with bounds on the shares, which widen until the ratio
    would gain nothing from wider ones.

    Returns:
        The optimum with the best ratio. Of a ray, it is one within the first such bounds.

    Raises:
        UnboundedError: If the ratio still gains at the widest bounds.
    """
    arrays = engine.arrays
    is_boxed = (
        np.isfinite(arrays.limits["lower"]).all() and not engine.problem.feasible_set.has_cash
    )
    if is_boxed or engine.solve(arrays.at(0.0), effort=Effort.RELAXED).status != Status.UNBOUNDED:
        return tangent_portfolio(engine, arrays, rate)
    found = []
    radii = 1.0, 1e2, 1e4
    for radius in radii:
        bounded = within_radius(arrays, radius)
        top = engine.solve(bounded.at(0.0), effort=Effort.HEURISTIC, leaves_time=True)[0]
        beats_rate = top.is_converged and top.mean - rate > DOUBLE.gap * top.gain_scale
        if not beats_rate and radius < radii[-1]:  # within the widest bounds, the search says why
            continue
        best = tangent_portfolio(engine, bounded, rate)
        found.append(best)
        gain = (1 + best.price) * radius * price_of_radius(arrays, best.answer, radius)
        # The prices under discrete limits say nothing of other supports, so all bounds are tried.
        if gain <= DOUBLE.path * best.excess and (radius == radii[-1] or not engine.is_discrete):
            smallest = next(x for x in found if x.ratio >= (1 - DOUBLE.path) * best.ratio)
            is_proved = smallest.answer.is_proved & best.answer.is_proved
            return smallest._replace(answer=smallest.answer.replace(is_proved=is_proved))
    raise UnboundedError(
        "the best ratio is approached only as long and short positions grow without limit. Add a "
        "Leverage limit, or give Bounds a finite lower limit."
    )


def check_ratio(problem: Problem) -> None:
    """Refuse a problem for which a ratio has no meaning."""
    if problem.extra is not None:
        raise InputError(
            "a ratio has no place for an extra term, which is in the unit of the gain. Add it to "
            "the risk, or make it a RiskLimit."
        )
    if problem.risk.traits.standardised:
        raise InputError(
            f"{problem.risk} has no unit, so a gain for each unit of it has no meaning."
        )


def best_ratio(
    problem: Problem, *, starts: int = 1, seed: int = 0, time_limit: float | None = None
) -> Solution:
    """The portfolio with the most excess gain for each unit of risk.

    Maximises ``(mean - riskless_rate) / risk``, with a risk of degree two by its square root: the
    Sharpe ratio for a variance. With a convex risk and a linear gain the optimum is global. If
    the ratio is the same at any size, as for a neutral book, the answer is one such portfolio.

    Args:
        problem: Its risk is the denominator. Under ``TotalReturn`` the rate is on the whole budget.
        starts: As for ``optimize``.
        seed: As for ``optimize``.
        time_limit: As for ``optimize``. A search that it cuts short has no ``gap``.

    Returns:
        A solution whose ``objective`` is the ratio, and whose shadow prices are changes of the
        ratio. Its ``risk_aversion`` is one at which ``optimize`` has the same optimum.

    Raises:
        InputError: If the problem has an extra term, or its risk is skewness or kurtosis.
        InfeasibleError: If no allowed portfolio beats the riskless rate.
        UnboundedError: If one does so at no risk, or only infinite positions reach the best ratio.
        ConvergenceError: If no optimum could be proved.

    Example:
        >>> import jaxpo
        >>> scenarios = jaxpo.Scenarios({"wind": [0.3, 0.1], "gas": [0.1, 0.0]})
        >>> problem = jaxpo.Problem(scenarios, risk=jaxpo.Variance(), riskless_rate=0.02)
        >>> round(jaxpo.best_ratio(problem).objective, 6)
        1.8
    """
    engine = Engine(problem, starts=starts, seed=seed)
    check_ratio(problem)
    in_money = problem.gain.linear and problem.gain.depends_on_budget
    rate = problem.riskless_rate * (problem.budget if in_money else 1)
    with deadline(time_limit):
        return label_tangent(problem, tangent_at_any_size(engine, rate), in_money)


def label_tangent(problem: Problem, best: Tangent, in_money: bool) -> Solution:
    """The solution, with its objective and its prices in units of the ratio."""
    answer = best.answer
    per_ratio = (1 + best.price) / best.denominator
    slope = per_ratio * answer.budget_slope - in_money * problem.riskless_rate / best.denominator
    answer = answer.replace(
        objective=best.ratio,
        bound=best.ratio if answer.is_proved else np.inf,
        budget_slope=0.0 if abs(slope) * problem.budget <= DOUBLE.path * best.ratio else slope,
        multipliers={name: per_ratio * each for name, each in answer.multipliers.items()},
    )
    return to_solution(problem, answer, best.price / (1 + best.price))
