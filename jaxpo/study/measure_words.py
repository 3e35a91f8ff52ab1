"""Measures in plain words, for a reader of the report who knows no Python."""

import re
from typing import Any

from jaxpo.core.distribution.entropic import EVaR
from jaxpo.core.distribution.gini import Gini
from jaxpo.core.distribution.measure import Measure, Sum
from jaxpo.core.distribution.moments import Shortfall
from jaxpo.core.distribution.relative import Relative
from jaxpo.core.distribution.tails import CVaR, CVaRDeviation, ProfitCVaR, VaR, WorstCase

# A subclass gets the words of its nearest base here.
PHRASES: dict[type, str] = {
    CVaR: "the average loss in the worst {tail} (CVaR)",
    CVaRDeviation: "how far the worst {tail} lie below the mean, on average",
    ProfitCVaR: "the average gain in the best {tail}",
    VaR: "the loss that only {tail} exceed (VaR)",
    EVaR: "a cautious bound on the loss in the worst {tail} (EVaR)",
    WorstCase: "the largest loss in any scenario",
    Gini: "the average difference between two outcomes (Gini)",
}


def describe_term(weight: Any, is_added: bool, term: Measure) -> str:
    """One term of a sum, such as "minus 2 times the variance"."""
    factor = "" if abs(weight) == 1 else f"{abs(weight):g} times "
    return f"{'plus' if is_added else 'minus'} {factor}{describe_measure(term)}"


def describe_measure(measure: Measure) -> str:
    """Say what a measure is.

    A user's class may define ``in_words()``. A class that has no words of its own goes by its name
    and its numbers, so a new measure needs no entry here.

    Returns:
        A phrase such as "the average loss in the worst 5% of outcomes (CVaR)".
    """
    if hasattr(measure, "in_words"):
        return measure.in_words()
    if isinstance(measure, Sum):
        return ", ".join(describe_term(*each) for each in measure.terms()).removeprefix("plus ")
    if isinstance(measure, Relative):
        return f"{describe_measure(measure.measure)}, taken on the lead over the benchmark"
    if isinstance(measure, Shortfall):
        squared = "squared " if measure.order == 2 else ""
        return f"the average {squared}shortfall below {measure.below:g}"
    for kind in type(measure).__mro__:
        if kind in PHRASES:
            tail = f"{100 * (1 - getattr(measure, 'level', 0)):.4g}% of outcomes"
            return PHRASES[kind].format(tail=tail)
    name = re.sub("(?<=[a-z])(?=[A-Z][a-z]{2})", " ", type(measure).__name__).lower()
    given = [f"{key} {value:g}" for key, value in vars(measure).items() if isinstance(value, float)]
    return f"the {name} ({', '.join(given)})" if given else f"the {name}"
