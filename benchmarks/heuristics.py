"""What each heuristic earns: the varied calls with it, and with it switched off."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

from benchmarks.answers import SAME, calls_of, gains_over, outcome_of
from jaxpo.search import engine
from jaxpo.search.discrete.incumbent import Incumbent
from jaxpo.search.discrete.search import DiscreteSearch
from jaxpo.search.local import multistart
from jaxpo.search.local.gradient import MatchDescent

SEEDS = range(3, 9)
RESTARTS = MatchDescent._restarts  # noqa: SLF001


class Heuristic(NamedTuple):
    """How to switch one off, and the calls in which it runs."""

    owner: Any
    attribute: str
    replacement: Any
    group: str
    families: tuple[str, ...]


def nothing(*_: Any, **__: Any) -> None:
    """In place of a heuristic."""


def round_at_once(incumbent: Incumbent, shares: np.ndarray) -> np.ndarray:
    """In place of a dive."""
    incumbent.try_supports(shares[None])
    return shares


def restarts_in(part: slice) -> Any:
    """In place of the restarts of a match, some of them."""
    return lambda *arguments: RESTARTS(*arguments)[part]


ROI = "ROI optimum", "ROI landscape"
MATCHES = "reshaping", ("match",)
DISCRETE = "discrete_optima", ("discrete ROI optimum", "discrete VaR optimum")
HEURISTICS = {
    "release_bounds": Heuristic(multistart, "release_bounds", nothing, "local_optima", ROI[:1]),
    "cross_flat_edges": Heuristic(multistart, "cross_flat_edges", nothing, "local_optima", ROI),
    "repair_grid": Heuristic(
        engine, "repair_grid", nothing, "local_optima", ("ROI landscape", "VaR frontier")
    ),
    "explore": Heuristic(multistart, "explore", nothing, "local_optima", ("VaR optimum",)),
    "restart beyond the end": Heuristic(
        MatchDescent, "_restarts", restarts_in(slice(1, None)), *MATCHES
    ),
    "restart elsewhere": Heuristic(MatchDescent, "_restarts", restarts_in(slice(1)), *MATCHES),
    "dive": Heuristic(Incumbent, "dive", round_at_once, *DISCRETE),
    "exchange": Heuristic(Incumbent, "exchange", nothing, *DISCRETE),
    "start from each asset": Heuristic(
        DiscreteSearch, "_start_from_each_asset", nothing, *DISCRETE
    ),
}


def switched_off(name: str) -> AbstractContextManager[Any]:
    """A context in which one heuristic does not run."""
    return mock.patch.object(*HEURISTICS[name][:3])


def heuristics() -> Iterator[str]:
    """The table."""
    yield "| Heuristic | Calls | Answers | Worse without it | Largest loss |"
    yield "|---|---|---|---|---|"
    known: dict[str, dict[str, Any]] = {}
    for name, (*_, group, families) in HEURISTICS.items():
        calls = {key: x for key, x in calls_of([group], SEEDS) if x.family in families}
        known |= {key: outcome_of(calls[key], timed=False) for key in calls.keys() - known}
        with switched_off(name):
            without = {key: outcome_of(call, timed=False) for key, call in calls.items()}
        gains = np.concatenate([gains_over(known[key], without[key]) for key in calls])
        yield (
            f"| {name} | {', '.join(families)} | {gains.size:,} | {np.sum(gains < -SAME)} | "
            f"{max(0.0, -gains.min()):.2g} |"
        )
