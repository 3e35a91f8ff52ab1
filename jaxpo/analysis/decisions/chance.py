"""How much more likely a gain can be made, and at what price."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxpo.analysis.costs.value_curve import ValueCurve
from jaxpo.analysis.decisions.chance_search import ChanceSearch
from jaxpo.analysis.discrete.effort import searching
from jaxpo.analysis.optimum.portfolio import Allocation, labelled
from jaxpo.analysis.optimum.readings import gains_of
from jaxpo.analysis.optimum.solver import Solver
from jaxpo.errors import InputError, warn
from jaxpo.model.display import Displayed, Summary
from jaxpo.model.numbers import BALANCED, aversion, finite_list, number, whole
from jaxpo.model.pdf import GainPDF, bandwidth_for, pdf_of
from jaxpo.model.problem import Problem
from jaxpo.model.target import Region

# A smaller gain of probability is not worth leaving the optimum for.
WORTH_HAVING = 1e-4
# A riskless optimum has no bandwidth to speak of. A PDF has at least this part of its range as one.
FINEST = 1e-4


@dataclass(frozen=True, eq=False, repr=False)
class Chance(Allocation):
    """The portfolio with the best chance at a price. It is a local optimum at best.

    Attributes:
        problem: The problem.
        weights: The shares, by asset.
        probability: Of a gain in ``region``, by ``pdf``.
        initial_probability: That of the mean-risk optimum.
        region: The gains that were asked about.
        max_cost: The price allowed, in budget units; None for any.
        objective_given_up: How far the objective is below the optimum.
        pdf: The gain PDF at the optimum's bandwidth. It is a target that ``match`` can attain.
        notes: Why the answer is the optimum itself, if it is.

    Example:
        >>> import jaxpo
        >>> found = jaxpo.best_chance(jaxpo.Problem(jaxpo.datasets.energy().scenarios), above=1.1)
        >>> found.probability > found.initial_probability
        True
    """

    probability: float
    initial_probability: float
    region: Region
    max_cost: float | None
    objective_given_up: float
    pdf: GainPDF
    notes: tuple[str, ...]

    def _summary(self) -> Summary:
        change = f"{self.initial_probability:.1%} -> {self.probability:.1%}"
        facts = {
            f"probability {self.region}": change,
            "largest cost": "any" if self.max_cost is None else self.max_cost,
            "objective given up": self.objective_given_up,
        }
        return Summary("Best chance (local)", facts, self._largest(), self.notes)


@dataclass(frozen=True, eq=False, repr=False)
class ChanceCurve(Displayed):
    """The best chance at each price. ``curve[k]`` is the ``Chance`` at one of them.

    Attributes:
        chances: One for each price, in the order given.

    Example:
        >>> import jaxpo
        >>> energy = jaxpo.datasets.energy()
        >>> limits = [jaxpo.Capacity(energy.capacities)]
        >>> problem = jaxpo.Problem(energy.scenarios, budget=250, constraints=limits)
        >>> list(jaxpo.best_chance(problem, above=1.1, max_cost=[0, 40]).to_pandas())
        ['cost', 'probability', 'objective_given_up', 'note']
    """

    chances: tuple[Chance, ...]

    def __getitem__(self, place: int) -> Chance:
        return self.chances[place]

    def __len__(self) -> int:
        return len(self.chances)

    @property
    def dearest(self) -> Chance:
        """That at the highest price."""
        return max(self.chances, key=lambda each: each.max_cost or 0)

    @property
    def costs(self) -> np.ndarray:
        """The prices, in budget units."""
        return np.array([each.max_cost for each in self.chances])

    @property
    def probability(self) -> np.ndarray:
        """The probability at each."""
        return np.array([each.probability for each in self.chances])

    @property
    def weights(self) -> np.ndarray:
        """The portfolios, one to a row."""
        return np.array([each.weights for each in self.chances])

    def to_pandas(self) -> pd.DataFrame:
        """The curve as a table.

        Returns:
            One row for each price, without the weights.
        """
        return pd.DataFrame({"cost": self.costs, "probability": self.probability}).assign(
            objective_given_up=[each.objective_given_up for each in self.chances],
            note=[" ".join(each.notes) for each in self.chances],
        )

    def _summary(self) -> Summary:
        notes = tuple(dict.fromkeys(note for each in self.chances for note in each.notes))
        title = f"Probability of a gain {self[0].region}, against cost"
        return Summary(title, {}, self.to_pandas().drop(columns="note"), notes)


def why_not(
    value: ValueCurve,
    region: Region,
    before: GainPDF,
    after: GainPDF,
    cost: float,
    is_searched: bool,
) -> str:
    """Why a portfolio is not worth its price over the optimum; empty text if it is."""
    (edge,), upward = region.edges, str(region).startswith("above")
    price = f" at a cost of {cost:g}" if np.isfinite(cost) else ""
    gained = (region.probability(after) - region.probability(before)) * (1 if upward else -1)
    if value.is_flat and np.isfinite(cost):
        return (
            "No price buys anything, since the optimal value does not depend on the budget: no "
            "limit, such as a Capacity, is in absolute units. Leave max_cost out to allow any."
        )
    if is_searched and after.gains.max() <= edge:
        return (
            f"A gain above {edge:g} is out of reach{price}: no portfolio was found that has one "
            f"in any scenario, and the highest seen is {after.gains.max():.5g}."
        )
    if gained >= WORTH_HAVING:
        return ""
    if before.gains.min() > edge:
        return f"The optimum has a gain above {edge:g} in every scenario already."
    return f"A cost of {cost:g} buys no better chance." if price else "No better chance was found."


def best_chance(
    problem: Problem,
    *,
    above: float | None = None,
    below: float | None = None,
    risk_aversion: float = BALANCED,
    max_cost: Any = None,
    starts: int = 1,
    seed: int = 0,
    time_limit: float | None = None,
) -> Any:
    """The portfolio with the most probability above a gain, or the least below one, at a price.

    The probability is that of the gain PDF at the optimum's default bandwidth. If the gain is out
    of reach or the price buys nothing, the answer is the optimum, with a warning that says so.

    Args:
        problem: The problem.
        above: The gain to be above.
        below: Instead, the gain not to fall below.
        risk_aversion: The one at which the optimum and the cost are taken.
        max_cost: The largest size of the marginal cost, in budget units; None for any. Several are
            solved as one batch.
        starts: Besides the optimum, one less than this many other starts are tried.
        seed: Of those.
        time_limit: As for ``optimize``, and for all its searches together.

    Returns:
        A ``Chance``; for a list of costs, a ``ChanceCurve``.

    Raises:
        InputError: If there is not exactly one of ``above`` and ``below``, or a cost is negative.
        InfeasibleError: If no portfolio meets the constraints.
        UnboundedError: If the objective has no maximum.
        ConvergenceError: If the optimum could not be proved, or no search came to an end.

    Example:
        >>> import jaxpo
        >>> energy = jaxpo.datasets.energy()
        >>> limits = [jaxpo.Capacity(energy.capacities)]
        >>> problem = jaxpo.Problem(energy.scenarios, budget=250, constraints=limits)
        >>> found = jaxpo.best_chance(problem, above=1.1, max_cost=40)
        >>> abs(jaxpo.marginal_cost(problem, found.weights).delta_budget) <= 40
        True
    """
    if (above is None) == (below is None):
        raise InputError("give exactly one of above and below.")
    edge = number(below, "below") if above is None else number(above, "above")
    costs = (
        np.array([np.inf])
        if max_cost is None
        else finite_list(max_cost, "max_cost, a size,", low=0)
    )
    with searching(time_limit):
        value = ValueCurve(Solver(problem, starts=starts, seed=seed), aversion(risk_aversion))
        floors = -costs if max_cost is None else value.lowest_within(costs)
    optimum, probabilities = value.optimum, problem.scenarios.tables.probabilities
    gains = gains_of(problem, optimum.weights)
    width = bandwidth_for(gains, probabilities, None)
    region = Region(above=above, below=below, softness=width)
    before = pdf_of(gains, probabilities, bandwidth=width, label=problem.gain.label)
    search = ChanceSearch(value, edge, width)
    has_room = search.leaves_room(floors)
    if before.cdf(edge) < WORTH_HAVING:  # nothing is left to gain
        floors = np.full(costs.size, optimum.objective)
    weights, objectives = search.search(floors, whole(starts, "starts"), seed)

    chances = []
    rows = zip(costs.tolist(), has_room, weights, objectives, strict=True)
    for cost, is_searched, shares, objective in rows:
        gains = gains_of(problem, shares)
        own = max(width, FINEST * float(np.ptp(gains)))
        pdf = pdf_of(gains, probabilities, bandwidth=own, label=before.label)
        reason = why_not(value, region, before, pdf, cost, is_searched) if cost else ""
        if reason:
            shares, objective, pdf = optimum.weights, optimum.objective, before
        chances.append(
            Chance(
                problem,
                labelled(problem, shares),
                region.probability(pdf),
                region.probability(before),
                region,
                None if max_cost is None else cost,
                max(float(optimum.objective - objective), 0.0),
                pdf,
                (f"{reason} The answer is the optimum.",) if reason else value.notes,
            )
        )
    curve = ChanceCurve(tuple(chances))
    for note in curve.dearest.notes:
        warn(note)
    return curve if np.ndim(max_cost) else curve[0]
