"""A study's numbers as text, with their units and with consistent decimals."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from jaxpo.core.distribution.gains import ROI, Return
from jaxpo.core.distribution.measure import Traits
from jaxpo.study.file import Study

DIGITS = 3


def decimals_for(values: Iterable[float], digits: int = DIGITS) -> int:
    """The decimals at which the largest of some values shows so many digits."""
    largest = max((abs(each) for each in values if math.isfinite(each)), default=0) or 1
    return max(0, digits - 1 - math.floor(math.log10(largest)))


class Unit(NamedTuple):
    """How to write one kind of number: times ``factor``, followed by ``sign`` and ``words``."""

    words: str
    factor: float = 1.0
    sign: str = ""

    def column(self, values: Iterable[float], digits: int = DIGITS) -> list[str]:
        """Values with the same decimals, for a table whose heading names the unit."""
        scaled = [self.factor * each for each in values]
        decimals = decimals_for(scaled, digits)
        return [f"{each:z,.{decimals}f}{self.sign}" for each in scaled]

    def __call__(self, value: float, digits: int = DIGITS) -> str:
        """One value with its unit."""
        return f"{self.column([value], digits)[0]} {self.words}".strip()


def gain_unit(study: Study) -> Unit:
    """The unit of the gain and of its mean."""
    gain = study.problem.gain
    if gain.depends_on_budget:
        return Unit(study.budget_unit)
    if isinstance(gain, Return):
        return Unit("of the budget", 100, "%")
    return Unit("per unit of cost" if isinstance(gain, ROI) else "")


def measure_unit(study: Study, traits: Traits) -> Unit:
    """The unit of a measure with these traits."""
    if traits.curvature_rank:
        return Unit("in squared units of the returns")
    if traits.standardised or not traits.of_gains:
        return Unit("")
    return Unit("in squared units of the gain") if traits.degree == 2 else gain_unit(study)


def quantity_unit(study: Study) -> Unit:
    """The unit of an asset's quantity."""
    if study.quantity_unit is not None:
        return Unit(study.quantity_unit)
    return Unit(study.budget_unit if (study.problem.unit_prices == 1).all() else "units")


def objective_unit(study: Study) -> Unit:
    """The unit of the objective: that of the gain, if the risk has it too."""
    unit = gain_unit(study)
    is_in_gains = measure_unit(study, study.problem.risk.traits) == unit
    return unit if is_in_gains and study.objective == "optimize" else Unit("")


def probability_words(probability: float, decimals: int = 0) -> str:
    """A probability, which rounding does not make seem certain or impossible."""
    text = f"{probability:.{decimals}%}"
    step = 10.0**-decimals
    if min(probability, 1 - probability) < 1e-12:
        return f"{probability:z.0%}"
    return {0.0: f"under {step:g}%", 100.0: f"over {100 - step:g}%"}.get(float(text[:-1]), text)


def in_own_unit(study: Study, label: str) -> str:
    """The label of a gain or of an axis, with the study's name for the unit of its budget."""
    return label.replace("units of the budget", study.budget_unit)
