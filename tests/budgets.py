"""A capital budget that is small enough to enumerate, in NumPy."""

import dataclasses
import functools

import numpy as np

import jaxpo
from benchmarks.project_peers import budgeting_of


@functools.cache
def small_case(seed=0, candidates=12):
    """60 scenarios of 8 plants and some candidates, with room for hundreds of choices."""
    case = jaxpo.datasets.projects(60, candidates, seed=seed)
    return dataclasses.replace(case, budget=case.budget + 500, target=case.target // 2)


def every_choice(case, **changes):
    """Each choice of candidates that meets the limits, one to a row."""
    peer = budgeting_of(case).but(**changes)
    size = peer.rows.shape[1]
    chosen = 1.0 * (np.arange(2**size)[:, None] >> np.arange(size) & 1)
    return chosen[(chosen @ peer.rows.T <= peer.limits + 1e-9).all(axis=1)]


def money_of(case, chosen):
    """What is in each asset, with the fleet."""
    table = case.assets
    bought = np.pad(chosen, ((0, 0), (8, 0))) * table["size"].to_numpy()
    return (bought + table["owned"].to_numpy()) * table["capex"].to_numpy()


def objectives(case, chosen, a, *, roi=False, risk="CVaR", more=0.0, probabilities=None):
    """That of each choice, with ``more`` added to the assets' returns."""
    money = money_of(case, chosen)
    returns, costs = money @ (case.returns.to_numpy() + more).T, money @ case.costs.to_numpy().T
    gains = returns / costs if roi else returns - costs
    chances = case.probabilities.to_numpy() if probabilities is None else probabilities
    mean = gains @ chances
    order = np.argsort(gains, axis=1)
    tail = np.diff(np.minimum(np.cumsum(chances[order], axis=1), 0.05), axis=1, prepend=0)
    risks = {
        "CVaR": -np.sum(tail * np.sort(gains, axis=1), axis=1) / 0.05,
        "Variance": (gains - mean[:, None]) ** 2 @ chances,
        "Shortfall": np.maximum(1000 - gains, 0) @ chances,
    }
    return (1 - a) * mean - a * risks[risk]


def chosen_by(result):
    """The candidates that a result builds."""
    return 1.0 * (result.weights.to_numpy()[8:] > 0)
