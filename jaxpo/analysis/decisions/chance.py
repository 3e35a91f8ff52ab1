"""How much more likely a gain can be made, and at what price."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpo.analysis.costs.least_budget import check_priced
from jaxpo.analysis.costs.priced import safety_margin
from jaxpo.analysis.costs.value_curve import ValueCurve
from jaxpo.analysis.decisions.odds import OddsAgainst, minimize_odds
from jaxpo.analysis.optimum.portfolio import Allocation, label_shares
from jaxpo.analysis.optimum.readings import gains_of
from jaxpo.errors import InputError, warn
from jaxpo.model.display import Displayed, Searched, Summary
from jaxpo.model.numbers import BALANCED, aversion, finite_list, number
from jaxpo.model.pdf import GainPDF, choose_bandwidth, estimate_pdf
from jaxpo.model.problem import Problem, check_distribution
from jaxpo.model.target import Region
from jaxpo.runtime.clock import TimeBudget
from jaxpo.search import Effort, Engine, deadline, random_starts

# A smaller gain of probability is not worth leaving the optimum for.
WORTH_HAVING = 1e-4
# A counted probability is noisy, so another portfolio's must be higher by this much to be named.
NOTABLE_LEAD = 0.05


@dataclass(frozen=True, eq=False, repr=False)
class Chance(Allocation, Searched):
    """The portfolio that makes a wanted gain most likely, at a price. It is a local optimum.

    Attributes:
        problem: The problem.
        weights: The shares, by asset.
        probability: The probability of a gain in ``region``, read from ``pdf``.
        initial_probability: The same probability under the mean-risk optimum.
        region: The gains that were asked about.
        max_cost: The marginal cost allowed, in budget units; None for no limit.
        objective_given_up: How far the objective is below the optimum.
        pdf: The gain PDF at the optimum's bandwidth. It is a target that ``match`` can attain.
        notes: What the user should know, such as why the answer is the optimum itself.
        is_cut_short: Whether a search that it rests on ended early, as at a time limit.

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

    @property
    def counted_probability(self) -> float:
        """The probability of the scenarios whose gain is in ``region``, without smoothing."""
        return self.region.counted(self.pdf.gains, self.pdf.probabilities)

    def _summary(self) -> Summary:
        change = f"{self.initial_probability:.1%} -> {self.probability:.1%}"
        facts = {
            f"probability {self.region}": change,
            "counted on the scenarios": f"{self.counted_probability:.1%}",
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
        """The ``Chance`` at the highest price."""
        return max(self.chances, key=lambda each: each.max_cost or 0)

    @property
    def is_cut_short(self) -> bool:
        """Whether a search that it rests on ended early, as at a time limit."""
        return any(each.is_cut_short for each in self.chances)

    @property
    def costs(self) -> np.ndarray:
        """The prices, in budget units."""
        return np.array([each.max_cost for each in self.chances])

    @property
    def probability(self) -> np.ndarray:
        """The probability at each price."""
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


def reason_to_stay(
    value: ValueCurve, edge: float, pdfs: tuple[GainPDF, GainPDF], cost: float, is_searched: bool
) -> str:
    """Why a portfolio is not worth its cost, by the optimum's PDF and its own; empty if it is."""
    before, after = pdfs
    price = f" at a cost of {cost:g}" if np.isfinite(cost) else ""
    if value.is_flat and price:
        return (
            "No price buys anything, since the optimal value does not depend on the budget: no "
            "limit, such as a Capacity, is in absolute units. Leave max_cost out to allow any."
        )
    is_cut_short = value.searches.is_cut_short
    if is_searched and not is_cut_short and after.gains.max() <= edge:
        return (
            f"A gain above {edge:g} is out of reach{price}: no portfolio was found that has one "
            f"in any scenario, and the highest seen is {after.gains.max():.5g}."
        )
    if after.probability_above(edge) - before.probability_above(edge) >= WORTH_HAVING:
        return ""
    if before.gains.min() > edge:
        return f"The optimum has a gain above {edge:g} in every scenario already."
    if is_cut_short:
        return f"The search ended before it found a better chance{price}."
    return f"A cost of {cost:g} buys no better chance." if price else "No better chance was found."


class Rival(NamedTuple):
    """Another portfolio's objective, and its counted probability of the wanted outcome."""

    objective: float
    counted: float


def note_on_least_risk(least_risk: Rival | None, floor: float, counted: float) -> tuple[str, ...]:
    """A note if the portfolio of least risk is within a price, and by count has a better chance.

    At the bandwidth of a risky optimum, even a sure gain seems to fall short often.

    Args:
        least_risk: That portfolio, if it was sought.
        floor: The least objective that the price allows.
        counted: The answer's counted probability of the wanted outcome.

    Returns:
        The note, or nothing.
    """
    if least_risk is None or least_risk.objective < floor:
        return ()
    if (lead := least_risk.counted - counted) < NOTABLE_LEAD:
        return ()
    return (
        f"Counted on the scenarios, the portfolio of least risk does better by {100 * lead:.1f} "
        "points. It is the optimum for a risk aversion of 1. Smoothing at the optimum's bandwidth "
        "can hide such a lead.",
    )


def evaluate_least_risk(
    value: ValueCurve, edge: float, count: Callable[[np.ndarray], float]
) -> Rival | None:
    """Find the portfolio of least risk. ``count`` gives its probability from its gains."""
    engine = value.engine
    # Less risk costs mean, so it is of little use for an edge above the optimum's mean.
    if edge >= value.optimum.mean or value.risk_aversion == 1:
        return None
    point = engine.arrays.at(1.0)
    found = engine.solve(point, value.optimum.weights, effort=Effort.HEURISTIC, leaves_time=True)
    if not found.is_converged[0]:
        return None
    gains = gains_of(value.problem, found.weights[0])
    return Rival(value.objectives_of(found.weights)[0], count(gains))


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
    """Maximise the probability above a gain, or minimise that below one, at a marginal cost.

    The probability is that of the gain PDF at the optimum's default bandwidth. If the gain is out
    of reach or the price buys nothing, the answer is the optimum, with a warning that says so.

    Args:
        problem: The problem.
        above: Maximise the probability of a gain above this.
        below: Instead, minimise the probability of a gain below this.
        risk_aversion: The risk aversion of the optimum, and of the marginal cost.
        max_cost: The largest absolute marginal cost, in budget units; None for no limit. A list
            of costs is solved as one batch.
        starts: The number of starts, the optimum included.
        seed: The seed of the random starts.
        time_limit: As for ``optimize``, and for all its searches together.

    Returns:
        A ``Chance``; for a list of costs, a ``ChanceCurve``.

    Raises:
        InputError: If there is not exactly one of ``above`` and ``below``, or a cost is negative.
        InfeasibleError: If no portfolio meets the constraints.
        UnboundedError: If the objective has no maximum.
        ConvergenceError: If the optimum could not be proved, or the search did not converge.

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
    costs = np.array([np.inf])
    if max_cost is not None:
        costs = finite_list(max_cost, "max_cost, a size,", low=0)
    check_distribution(problem, "a chance")
    engine = Engine(problem, starts=starts, seed=seed)
    if max_cost is not None:
        check_priced(problem)
    probabilities = problem.scenarios.tables.probabilities
    with deadline(time_limit) as searches:
        with TimeBudget(2).spend():  # the other half is for the search for a better chance
            value = ValueCurve(engine, aversion(risk_aversion))
            floors = -costs if max_cost is None else value.lowest_within(costs)
        gains = gains_of(problem, value.optimum.weights)
        width = choose_bandwidth(gains, probabilities, None)
        before = estimate_pdf(gains, probabilities, bandwidth=width, label=problem.gain.label)
        region = Region(above=above, below=below, softness=width)

        def count_wanted(gains: np.ndarray) -> float:
            inside = region.counted(gains, probabilities)
            return inside if below is None else 1 - inside

        least_risk = evaluate_least_risk(value, edge, count_wanted)
        has_room = floors + safety_margin(value) < value.objective
        weights = np.tile(value.optimum.weights, (costs.size, 1))
        objectives = np.full(costs.size, value.objective)
        if has_room.any() and before.cdf(edge) >= WORTH_HAVING:
            further = random_starts(int(starts) - 1, len(problem.assets), seed)
            weights = minimize_odds(value, OddsAgainst(edge, width), floors, further)
            objectives = value.objectives_of(weights)

    chances = []
    for cost, floor, is_searched, shares, objective in zip(
        costs.tolist(), floors, has_room, weights, objectives, strict=True
    ):
        gains = gains_of(problem, shares)
        # A riskless optimum has no bandwidth to speak of, and no grid could resolve it.
        own = max(width, 1e-4 * float(np.ptp(gains)))
        pdf = estimate_pdf(gains, probabilities, bandwidth=own, label=before.label)
        reason = reason_to_stay(value, edge, (before, pdf), cost, is_searched) if cost else ""
        pdf = before if reason else pdf
        answer = value.optimum.weights if reason else shares
        notes: tuple[str, ...] = (f"{reason} The answer is the optimum.",) if reason else ()
        notes += note_on_least_risk(least_risk, floor, count_wanted(gains_of(problem, answer)))
        chances.append(
            Chance(
                problem,
                label_shares(problem, answer),
                region.probability(pdf),
                region.probability(before),
                region,
                None if max_cost is None else cost,
                0.0 if reason else max(value.objective - float(objective), 0.0),
                pdf,
                notes + searches.notes,
                is_cut_short=searches.is_cut_short,
            )
        )
    curve = ChanceCurve(tuple(chances))
    for note in curve.dearest.notes:
        warn(note)
    return curve if np.ndim(max_cost) else curve[0]
