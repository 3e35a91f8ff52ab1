"""The portfolio with the best ratio of excess gain to risk.

For a price k of risk, the optimum of ``excess - k * risk`` is one for some risk aversion. It has
the best ratio if ``excess = degree * k * risk`` there. For degree 1, taking that as the next k is
Dinkelbach's method, which ends after a few solves; for degree 2 the secant rule follows it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpo.analysis.discrete.domain import Domain, relaxation
from jaxpo.analysis.discrete.effort import searching
from jaxpo.analysis.optimum.portfolio import Solution, solution
from jaxpo.analysis.optimum.solver import Solver
from jaxpo.core.distribution.hinges import Payoff
from jaxpo.core.distribution.measure import Measure, Traits
from jaxpo.core.pytree import pytree
from jaxpo.core.solver.answer import Answer
from jaxpo.core.status import Status
from jaxpo.core.tolerances import DOUBLE
from jaxpo.errors import ConvergenceError, InfeasibleError, InputError, UnboundedError
from jaxpo.model.problem import Problem
from jaxpo.runtime.clock import part_of_the_time

MAX_PRICES = 100
# The search ends at this relative error in the price. The ratio's is about its square.
PRICED_WITHIN = 1e-9
# A risk below this part of the excess gain is the rounding of none.
NO_RISK = 1e-6
# Without a better guess, the price moves by this factor.
PRICE_STEP = 8.0
# The part of the time left that a search at one price gets.
ONE_PRICE = 0.5


@pytree
class SquareRoot(Measure, internal=True):
    """The root of a convex measure of degree two: a norm, and so convex as well."""

    measure: Measure

    @property
    def traits(self) -> Traits:
        return self.measure.traits._replace(exact=False, degree=1)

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


def next_price(found: list[Tangent], low: float, high: float) -> float:
    """A guess strictly between two prices that bracket the right one."""
    guesses = [found[-1].implied] if found else []
    if len(found) > 1 and found[-1].degree == 2 and found[-2].price > 0:
        # For a variance, this is piecewise linear in 1 / price, so the secant rule ends.
        (x, y), (last_x, last_y) = (
            (1 / each.price, each.excess / each.price - 2 * each.answer.risk) for each in found[-2:]
        )
        with np.errstate(all="ignore"):
            guesses.insert(0, float(1 / (last_x - last_y * (last_x - x) / (last_y - y))))
    middle = math.sqrt(low * high) if low and high < math.inf else math.nan
    guesses += [middle, high / PRICE_STEP, PRICE_STEP * low, 1.0]
    return next(each for each in guesses if low < each < high)


def optimum_at(solver: Solver, price: float, found: list[Tangent]) -> Answer | None:
    """The optimum at a price of risk; None if it is unbounded."""
    point, batcher = solver.arrays.at(price / (1 + price)), solver.batcher
    if not solver.is_convex or solver.is_discrete:
        with part_of_the_time(ONE_PRICE if price else ONE_PRICE / 4):
            answers = solver.solve(point)
        if found:
            solver.retry(point, answers, np.zeros(1, int), found[-1].answer.weights[None])
    elif len(found) > 2 or (found and not batcher.guess_steps):
        answers = batcher.solve(point, found[-1].answer.weights[None])
    else:
        answers = batcher.solve_afresh(point)
    return None if answers.status[0] == Status.UNBOUNDED else solver.checked(answers, point)


def has_ratio(problem: Problem, here: Tangent) -> bool:
    """Whether a portfolio beats the riskless rate. Refuses a problem that has no best ratio."""
    answer, beats = here.answer, here.excess > DOUBLE.gap * here.answer.spread
    if not beats and not here.price:
        raise InfeasibleError(
            f"no allowed portfolio beats the riskless rate of {answer.mean - here.excess:.6g}: the "
            f"highest mean is {answer.mean:.6g}. Lower the rate below that, or relax a constraint."
        )
    if beats and here.denominator <= NO_RISK * here.excess:
        raise UnboundedError(
            f"the ratio has no maximum: a portfolio with a mean of {answer.mean:.6g}, above the "
            f"riskless rate, has a {problem.risk} of {answer.risk:.3g}. Use a risk that stays "
            "positive, such as a deviation, or state cash by Invested and riskless_rate."
        )
    return beats


def tangent_portfolio(solver: Solver, rate: float) -> Tangent:
    """Search the prices of risk, for a riskless gain of ``rate``."""
    found: list[Tangent] = []
    price, low, high, unbounded = 0.0, 0.0, math.inf, False
    degree = solver.arrays.risk.traits.degree
    for _ in range(MAX_PRICES):
        answer = optimum_at(solver, price, found)
        rises, here = answer is None, answer and Tangent(price, answer, answer.mean - rate, degree)
        if here and has_ratio(solver.problem, here):
            found.append(here)
            if abs(here.implied - price) <= PRICED_WITHIN * price:
                return here
            rises = here.implied > price
        elif here and found and degree == 1 and price == found[-1].implied:
            # Cash alone ties with the last portfolio, so that is optimal at this price too.
            kept = {name: getattr(found[-1].answer, name) for name in ("weights", "mean", "risk")}
            return found[-1]._replace(price=price, answer=here.answer._replace(**kept))
        low, high, unbounded = (price, high, answer is None) if rises else (low, price, unbounded)
        if high - low <= PRICED_WITHIN * low:
            break
        price = next_price(found, low, high)
    if unbounded:
        raise UnboundedError(
            "the best ratio is approached only as long and short positions grow without limit. "
            "Add a Leverage limit, or give Bounds a finite lower limit."
        )
    if not found or high - low > PRICED_WITHIN * low:
        raise ConvergenceError("no best ratio was proved, so none is returned. Try finite Bounds.")
    best = max(found, key=lambda each: each.ratio)
    unproved = solver.is_discrete and any(each.answer.gap for each in found)
    return best._replace(answer=best.answer._replace(gap=math.nan)) if unproved else best


def discrete_tangent(solver: Solver, rate: float) -> Tangent:
    """The same under discrete limits. Its gap is 0 or, in the ratio, not known."""
    arrays = solver.arrays
    if arrays.risk.traits.degree == 1:
        best = tangent_portfolio(solver, rate)
    else:
        # On a frontier with gaps, only Dinkelbach's method is sure to end at the best ratio.
        rooted = tangent_portfolio(solver.of(arrays._replace(risk=SquareRoot(arrays.risk))), rate)
        domain = Domain(arrays)
        support = domain.on_supports(rooted.answer.weights[None]).take(0)
        best = tangent_portfolio(solver.of(relaxation(support)), rate)
        answer = domain.with_budget_slope(best.answer)
        best = best._replace(answer=answer._replace(gap=rooted.answer.gap))
    return best._replace(answer=best.answer._replace(gap=math.nan if best.answer.gap else 0.0))


def best_ratio(
    problem: Problem, *, starts: int = 1, seed: int = 0, time_limit: float | None = None
) -> Solution:
    """The portfolio with the most excess gain for each unit of risk.

    Maximises ``(mean - riskless_rate) / risk``, with a risk of degree two by its square root: the
    Sharpe ratio for a variance. With a convex risk and a linear gain the optimum is global.

    Args:
        problem: Its risk is the denominator. Under ``TotalReturn`` the rate is on the whole budget.
        starts: As for ``optimize``.
        seed: As for ``optimize``.
        time_limit: As for ``optimize``. A search that it cuts short has no ``gap``.

    Returns:
        A solution whose ``objective`` is the ratio, and whose prices are in units of that. Its
        ``risk_aversion`` is one at which ``optimize`` has the same optimum.

    Raises:
        InputError: If the problem has an extra term, or its risk is skewness or kurtosis.
        InfeasibleError: If no allowed portfolio beats the riskless rate.
        UnboundedError: If one does so at no risk, or only endless positions reach the best ratio.
        ConvergenceError: If no optimum could be proved.

    Example:
        >>> import jaxpo
        >>> scenarios = jaxpo.Scenarios({"wind": [0.3, 0.1], "gas": [0.1, 0.0]})
        >>> problem = jaxpo.Problem(scenarios, risk=jaxpo.Variance(), riskless_rate=0.02)
        >>> round(jaxpo.best_ratio(problem).objective, 6)
        1.8
    """
    solver = Solver(problem, starts=starts, seed=seed)
    if problem.extra is not None:
        raise InputError(
            "a ratio has no place for an extra term, which is in the unit of the gain. Add it to "
            "the risk, or make it a RiskLimit."
        )
    if problem.risk.traits.standardised:
        raise InputError(
            f"{problem.risk} has no unit, so a gain for each unit of it has no meaning."
        )
    in_money = problem.gain.linear and problem.gain.depends_on_budget
    rate = problem.riskless_rate * (problem.budget if in_money else 1)
    with searching(time_limit):
        best = (discrete_tangent if solver.is_discrete else tangent_portfolio)(solver, rate)
    answer, per_ratio = best.answer, (1 + best.price) / best.denominator
    slope = per_ratio * answer.budget_slope - in_money * problem.riskless_rate / best.denominator
    answer = answer._replace(
        objective=best.ratio,
        budget_slope=0.0 if abs(slope) * problem.budget <= DOUBLE.path * best.ratio else slope,
        multipliers={name: per_ratio * each for name, each in answer.multipliers.items()},
    )
    return solution(problem, answer, solver.is_convex, best.price / (1 + best.price))
