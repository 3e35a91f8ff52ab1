"""What a study asks besides its optimum: a target, a chance, other portfolios, and a validation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from jaxpo.analysis.optimum.portfolio import labelled
from jaxpo.core.distribution.discrepancies import Discrepancy, KullbackLeibler, Lp, Wasserstein
from jaxpo.errors import InputError
from jaxpo.model import reshaping
from jaxpo.model.labels import one_each
from jaxpo.model.mandate import cost_of_trading
from jaxpo.model.numbers import finite_list, number, whole
from jaxpo.model.pdf import GainPDF
from jaxpo.model.problem import Problem
from jaxpo.model.target import Target
from jaxpo.study.fields import PER_ASSET
from jaxpo.study.inputs import Inputs
from jaxpo.study.section import Schema, Section, choice

TODAY, OPTIMUM, BEST_CHANCE, MATCH = "Today", "Optimum", "Best chance", "Match"
EDGES = ("above", "above_quantile", "below", "below_quantile")
CHANCE: Schema = {**dict.fromkeys(EDGES, float), "max_cost": (float, list)}
# The default of each key of [validation], and its least value.
VALIDATION = {"folds": (10, 2), "block": (1, 1), "seed": (0, 0)}

Edges = Callable[[GainPDF], dict[str, float]]
"""The gains ``above`` or ``below``, given the optimum's PDF."""
# For each kind of target: what builds it, its gains, and its amount of probability.
TARGETS: dict[str, tuple[Callable[..., Target], tuple[str, ...], str]] = {
    "high_gains": (reshaping.boost_high_gains, ("above",), "extra"),
    "band": (reshaping.boost_band, ("above", "below"), "extra"),
    "losses": (reshaping.trim_losses, ("below",), "remove"),
}
DISCREPANCIES = {
    "L2": Lp(2),
    "L1": Lp(1),
    "KullbackLeibler": KullbackLeibler(),
    "Wasserstein1": Wasserstein(1),
    "Wasserstein2": Wasserstein(2),
}


@dataclass(frozen=True)
class Reshaping:
    """How a study makes its target from the optimum's PDF, and matches it."""

    target: Callable[[GainPDF], Target]
    discrepancy: Discrepancy
    max_cost: float | None


@dataclass(frozen=True)
class WantedChance:
    """The arguments of ``best_chance``."""

    edge: Edges
    costs: list[float] | None


def edges_from(section: Section, keys: list[str]) -> Edges:
    """Each key holds a gain, or a quantile of the optimum's PDF."""
    for key in keys:
        number(section[key], key, **({"low": 0, "high": 1} if "quantile" in key else {}))
    return lambda pdf: {
        key.removesuffix("_quantile"): pdf.quantile(section[key])
        if "quantile" in key
        else section[key]
        for key in keys
    }


def reshaping_from(values: dict[str, Any]) -> Reshaping:
    """The [target] table."""
    build, sides, amount = choice(values.get("type", "high_gains"), TARGETS, "the type of [target]")
    keys = [*sides, *(f"{side}_quantile" for side in sides), amount, "max_cost"]
    section = Section(
        values, "[target]", {"type": str, "discrepancy": str} | dict.fromkeys(keys, float)
    )
    edges = edges_from(section, [section.one_of(side, f"{side}_quantile") for side in sides])
    probability = number(section[amount], f"{amount}, a probability,", low=0, high=1)
    number(section.get("max_cost", 0), "max_cost, a size,", low=0)
    return Reshaping(
        lambda pdf: build(pdf, **edges(pdf), **{amount: probability}),
        choice(section.get("discrepancy", "L2"), DISCREPANCIES, "the discrepancy"),
        section.get("max_cost"),
    )


def chance_from(values: dict[str, Any]) -> WantedChance:
    """The [chance] table."""
    section = Section(values, "[chance]", CHANCE)
    edge = edges_from(section, [section.one_of(*EDGES)])
    if "max_cost" not in section:
        return WantedChance(edge, None)
    return WantedChance(edge, finite_list(section["max_cost"], "max_cost, a size,", low=0).tolist())


def portfolios_from(
    values: dict[str, Any], problem: Problem, inputs: Inputs
) -> dict[str, pd.Series]:
    """The [portfolios] table; without one, the shares that trading costs are counted from."""
    section = Section(values, "[portfolios]", dict.fromkeys(values, PER_ASSET))
    for name in {OPTIMUM, BEST_CHANCE, MATCH} & values.keys():
        raise InputError(f"the study finds the portfolio {name!r} itself; give yours another name.")
    given = {name: inputs.per_asset(section[name]) for name in values}
    if not given and problem.trading is not None:
        given = {TODAY: cost_of_trading(problem.trading, problem.assets).centre}
    return {
        name: labelled(
            problem, one_each(shares, problem.assets, f"the portfolio {name!r}", default=0)
        )
        for name, shares in given.items()
    }


def validation_from(values: dict[str, Any] | bool) -> dict[str, int] | None:
    """The [validation] table; None if it is switched off."""
    if values is False:
        return None
    section = Section(
        {} if values is True else values, "[validation]", dict.fromkeys(VALIDATION, int)
    )
    return {
        key: whole(section.get(key, usual), f"{key} in [validation]", least)
        for key, (usual, least) in VALIDATION.items()
    }
