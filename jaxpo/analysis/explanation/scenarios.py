"""The table of scenarios: which of them hurt, and how far a probability can move."""

import functools
import math

import numpy as np
import pandas as pd
from jax import Array

from jaxpo.analysis.explanation.inquiry import OUT_OF_TIME, Inquiry, batch_of, in_time
from jaxpo.analysis.optimum.portfolio import Solution
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.model.labels import with_probabilities
from jaxpo.runtime.clock import in_turn
from jaxpo.runtime.programs import run
from jaxpo.search import first_crossing, mark_cut_short, must_stop

# The parts of the way to a probability of 0 or 1 at which the known portfolios are compared.
WAY = np.array([1 / 64, 1 / 16, 1 / 4, 1 / 2, 3 / 4, 1])
MAX_ROUNDS = 30


def tails_of(point: ArrayProblem, shares: Array) -> list[tuple[Array, Array, Array]]:
    """For each tail of the risk: its weight there, and the values and weights of the scenarios."""
    at = point.payoff(shares)
    families = (each for each in point.risk.hinges(at) if each.has_threshold)
    return [(each.scale, each.values(at), each.weight) for each in families]


def fill_tail(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Take the lowest values until their weights add up to 1. Ties on the edge share its room."""
    order = np.argsort(values, kind="stable")
    edge = values[order[np.argmax(np.cumsum(weights[order]) >= 1 - 1e-12)]]
    is_on_edge = np.abs(values - edge) <= 1e-9 * np.ptp(values)
    inside = np.where((values < edge) & ~is_on_edge, weights, 0)
    return inside + (1 - inside.sum()) * is_on_edge * weights / (is_on_edge @ weights)


def tail_parts(point: ArrayProblem, shares: np.ndarray) -> np.ndarray:
    """Each scenario's part of the risk's tail, or of its several by their weights; NaN for none."""
    tails = run(tails_of, point, shares, optimised=False) if point.risk.traits.families else []
    if not (total := sum(scale for scale, *_ in tails)):
        return np.full(point.shape[0], np.nan)
    return np.sum([scale / total * fill_tail(*rest) for scale, *rest in tails], axis=0)


def switching_probability(inquiry: Inquiry, row: int, end: float) -> float:
    """Move a scenario's probability toward an end, until another choice beats the optimum's.

    The known portfolios show where that may be. A search there confirms it, or finds one more.

    Returns:
        That probability; NaN if the choice holds all the way.
    """
    stated = np.asarray(inquiry.point.probabilities)
    choice = inquiry.optimum.weights[None]
    rivals = inquiry.weights[(inquiry.weights != choice).any(axis=1)]
    # With open shares each rival would take a solve, so follow only what searches find.
    if not inquiry.domain.is_all_in_lots:
        rivals = rivals[:0]

    @functools.lru_cache(2)
    def at(probability: float) -> ArrayProblem:
        moved = with_probabilities(stated, [row], np.array([probability]))
        return inquiry.point._replace(probabilities=moved)

    def lead(probability: float) -> float:
        own = inquiry.estimate(at(probability), choice)
        if own == -math.inf:
            return own
        return own - inquiry.estimate(at(probability), rivals) + inquiry.value.tolerance

    origin = float(stated[row])
    for _ in range(MAX_ROUNDS):
        trials = (origin + WAY * (end - origin)).tolist()
        ends = first_crossing(lead, origin, trials, inquiry.value.tolerance / 2)
        last, first = ends or (end, math.nan)
        if must_stop():
            return math.nan
        found = inquiry.search(batch_of(at(last)), *rivals[-1:])[0]
        own = inquiry.estimate(at(last), choice)
        if not found.is_converged or found.objective <= own + inquiry.margin:
            return first
        rivals = np.vstack([rivals, found.weights])
    mark_cut_short()
    return math.nan


def explain_scenarios(inquiry: Inquiry, solution: Solution, rows: list[int]) -> pd.DataFrame:
    """The optimum's gains, the worst first. Those at ``rows`` get their range of probability."""
    table = pd.concat([solution.gains, inquiry.problem.scenarios.probabilities], axis=1)
    table["tail"] = tail_parts(inquiry.point, inquiry.optimum.weights)[: len(table)]
    ranges = np.full((len(table), 2), np.nan)
    notes = np.full(len(table), "", object)

    def fill(row: int) -> None:
        inquiry.advance(1)
        toward = functools.partial(switching_probability, inquiry, row)
        if (ends := in_time(lambda: in_turn(toward, (0.0, 1.0), 2))) is None:
            notes[row] = OUT_OF_TIME.format("range of probability")
        else:
            ranges[row] = np.where(np.isnan(ends), (0, 1), ends)

    if rows:
        in_turn(fill, rows, len(rows))
        table = table.assign(
            lowest_probability=ranges[:, 0], highest_probability=ranges[:, 1], note=notes
        )
    return table.iloc[np.argsort(table["gain"].to_numpy(), kind="stable")]
