"""More scenarios from a smoothed copy of a few, with the same means and covariances.

Each new row is a parent scenario, drawn toward the mean by ``sqrt(1 - h^2)``, plus ``h`` times
normal noise with the scenarios' own covariance: a smoothed bootstrap that keeps the variance.
"""

from typing import NamedTuple

import numpy as np

from jaxpo.errors import InputError
from jaxpo.model.numbers import number, whole
from jaxpo.model.tables import Tables
from jaxpo.runtime import sizes

# A singular value below this fraction of the largest is a rounding error.
NEGLIGIBLE = 1e-10


class Resampling(NamedTuple):
    """The arguments of ``Scenarios.resampled``."""

    rows: int
    smoothing: float | str
    seed: int


def effective_count(probabilities: np.ndarray) -> float:
    """The number of equally likely scenarios that hold as much information."""
    return float(1 / (probabilities @ probabilities))


def automatic_smoothing(scenarios: float, columns: int) -> float:
    """Scott's bandwidth for one gain; nearer to 1 the fewer scenarios there are for each column."""
    # With fewer than about four scenarios for each column, an optimizer fits their noise.
    crowded = 1 / np.hypot(1, scenarios / (4 * max(columns, 1)))
    return float(max(1 / np.hypot(1, scenarios**0.2 / 1.06), crowded))


def draw_parents(
    probabilities: np.ndarray, rows: int, offset: float
) -> tuple[np.ndarray, np.ndarray]:
    """Choose a parent scenario for each new row by systematic resampling, from ``offset``.

    If there are enough rows, each scenario first gets one, and its rows share its probability.
    Otherwise all rows are equally likely.

    Returns:
        The parent of each row, and the row's probability.
    """
    size = probabilities.size
    reserved = 1 if rows >= size else 0
    draws = rows - reserved * size
    drawn = np.searchsorted(np.cumsum(probabilities), (np.arange(draws) + offset) / max(draws, 1))
    counts = np.bincount(np.minimum(drawn, size - 1), minlength=size) + reserved
    parents = np.repeat(np.arange(size), counts)
    if reserved:
        return parents, probabilities[parents] / counts[parents]
    return parents, np.full(rows, 1 / rows)


def whiten(scores: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """The nearest scores with mean 0 and, if there are rows enough, with unit covariance."""
    scores = scores - probabilities @ scores
    if len(scores) <= 2 * scores.shape[1]:
        return scores
    variances, axes = np.linalg.eigh(scores.T @ (probabilities[:, None] * scores))
    return scores @ (axes / np.sqrt(np.maximum(variances, NEGLIGIBLE))) @ axes.T


def resample_tables(tables: Tables, options: Resampling) -> tuple[Tables, float]:
    """Draw new scenarios for all tables jointly.

    The standardised columns are turned into uncorrelated scores by a weighted SVD. Each new row
    mixes its parent's scores with noise. The scores are then whitened and turned back, which
    restores the means and covariances. A column of costs or features that is never negative is kept
    above half of its least value, by alternating that with the whitening; the floor comes last.

    Returns:
        The new tables, and the smoothing h that they got.

    Raises:
        InputError: If only one scenario has positive probability.
    """
    possible = tables.probabilities > 0
    prior = tables.probabilities[possible]
    rows = whole(options.rows, "rows", 2)
    if prior.size < 2:
        raise InputError("one scenario shows no spread, so there is nothing to resample.")
    values = np.hstack([table[possible] for table in tables.values()])
    size = rows * values.shape[1]
    sizes.check_size("the new scenarios", size, sizes.TABLE, 50.0 * size)
    constant = np.ptp(values, axis=0) == 0
    mean = np.where(constant, values[0], prior @ values)
    scale = np.where(constant, 0, np.sqrt(prior @ (values - mean) ** 2))
    standard = (values - mean) / np.where(constant, 1, scale)
    _, singular, axes = np.linalg.svd(np.sqrt(prior)[:, None] * standard, full_matrices=False)
    axes = axes[singular > NEGLIGIBLE * singular[0]]
    singular = singular[: len(axes)]

    noise = automatic_smoothing(effective_count(prior), singular.size)
    if not (isinstance(options.smoothing, str) and options.smoothing == "auto"):
        noise = number(options.smoothing, "smoothing, unless it is 'auto',", low=0, high=1)
    generator = np.random.default_rng(whole(options.seed, "seed", 0))
    parents, probabilities = draw_parents(prior, rows, generator.uniform(0.01, 0.99))
    scores = np.sqrt(1 - noise**2) * (standard @ axes.T / singular)[parents]
    # Noise in opposite pairs adds no skewness, which an optimizer would take for real.
    draws = generator.standard_normal(((rows + 1) // 2, 1, singular.size))
    scores += noise * (draws * [[1], [-1]]).reshape(rows + rows % 2, singular.size)[:rows]

    signed = np.repeat([name == "returns" for name in tables], values.shape[1] // len(tables))
    least = values.min(axis=0)
    floor = np.where(signed | (least < 0), -np.inf, 0.5 * least)
    for _ in range(30):
        drawn = mean + (whiten(scores, probabilities) * singular) @ axes * scale
        if not (drawn < floor).any():
            break
        # Reflect at the floor: values piled on it would be under it again after the next round.
        drawn = np.where(drawn < floor, 2 * floor - drawn, drawn)
        scores = (drawn - mean) / np.where(constant, 1, scale) @ axes.T / singular
    new = dict(zip(tables, np.hsplit(drawn, len(tables)), strict=True))
    return Tables(new, probabilities), noise
