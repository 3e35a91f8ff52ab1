"""Probabilities under which some assets have given means: entropy pooling (Meucci, 2008).

The nearest in relative entropy are the old ones times ``exp(deviations @ multipliers)``. Newton's
method finds the multipliers, which minimise the logarithm of that sum.
"""

import numpy as np
import pandas as pd

from jaxpo.errors import InputError, listing
from jaxpo.model.numbers import round_toward


def pool(table: np.ndarray, prior: np.ndarray, means: np.ndarray) -> np.ndarray | None:
    """Minimise the dual, log sum(prior * exp(deviations @ multipliers)), by damped Newton steps.

    The deviations are the columns less their wanted means, in standard deviations. The dual's
    gradient is their mean under the current probabilities, and its Hessian their covariance.

    Args:
        table: The returns of the assets that have a view, scenarios by assets.
        prior: The old probabilities, all positive.
        means: The wanted mean of each column.

    Returns:
        Probabilities that meet each view to 1e-11 standard deviations; None if there are none.
    """
    std = np.sqrt(prior @ (table - prior @ table) ** 2)
    scale = np.maximum(std, 1e-4 * np.abs(table).max(axis=0)) + np.finfo(float).tiny
    deviations = (table - means) / scale
    logits = np.log(prior)

    def normalise(logits: np.ndarray) -> tuple[np.ndarray, float]:
        weights = np.exp(logits - logits.max())
        return weights / weights.sum(), logits.max() + np.log(weights.sum())

    posterior, dual = normalise(logits)
    for _ in range(200):
        gradient = posterior @ deviations
        if np.abs(gradient).max() <= 1e-11:
            return posterior
        # Minus the dual is a lower bound on the relative entropy, which cannot exceed
        # -log(min prior). A dual beyond that proves the views infeasible.
        if dual < np.log(prior.min()) - 1:
            return None
        centred = deviations - gradient
        hessian = centred.T @ (posterior[:, None] * centred) + 1e-13 * np.eye(means.size)
        step = np.linalg.solve(hessian, -gradient)
        for length in 0.5 ** np.arange(60):  # Armijo's backtracking, with room for rounding
            trial = logits + length * (deviations @ step)
            posterior, reached = normalise(trial)
            if reached <= dual + 1e-4 * length * (gradient @ step) + 1e-14 * (1 + abs(dual)):
                break
        logits = trial
        dual = reached
    return None


def nearest_view(table: np.ndarray, prior: np.ndarray, means: np.ndarray) -> float:
    """Bisect for the last column's attainable mean nearest to its view, while the others hold."""
    others = pool(table[:, :-1], prior, means[:-1]) if means.size > 1 else prior
    assert others is not None
    inside = float(others @ table[:, -1])
    outside = float(means[-1])
    for _ in range(30):
        middle = (inside + outside) / 2
        if pool(table, prior, np.append(means[:-1], middle)) is None:
            outside = middle
        else:
            inside = middle
    return inside


def explain_views(table: np.ndarray, prior: np.ndarray, views: pd.Series) -> str:
    """Name the views that no probabilities meet, and the nearest mean that would do."""
    means = views.to_numpy()
    for name, mean, returns in zip(views.index, means, table.T, strict=True):
        if not returns.min() <= mean <= returns.max():
            return (
                f"no probabilities give {listing([name])} a mean of {mean:.6g}: its returns run "
                f"from {returns.min():.6g} to {returns.max():.6g}. Choose a mean between those, or "
                "shift the returns with with_means."
            )
    # Drop each view without which the rest still conflict. What is left is an irreducible set.
    kept = list(range(means.size))
    for view in range(means.size):
        fewer = [each for each in kept if each != view]
        kept = fewer if fewer and pool(table[:, fewer], prior, means[fewer]) is None else kept
    last = kept[-1]
    nearest = nearest_view(table[:, kept], prior, means[kept])
    nearest = round_toward(nearest, nearest - means[last])
    return (
        f"no probabilities meet the views on {listing(views.index[kept])} together. Beside the "
        f"others, the nearest mean for {listing([views.index[last]])} is {nearest:.6g}, not "
        f"{means[last]:.6g}. Move that view, or shift the returns with with_means."
    )


def apply_views(table: np.ndarray, prior: np.ndarray, views: pd.Series) -> np.ndarray:
    """``pool`` for a prior that may have zeros, with an error if the views cannot be met."""
    possible = prior > 0
    found = pool(table[possible], prior[possible], views.to_numpy())
    if found is None:
        raise InputError(explain_views(table[possible], prior[possible], views))
    posterior = np.zeros_like(prior)
    posterior[possible] = found
    return posterior
