"""The one record in which answers come back, and the one rule for keeping the better."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from jaxpo.core.pytree import replaced
from jaxpo.core.status import Status


def freeze(values: Iterable[Any]) -> None:
    """Make each array among some values read-only."""
    for array in values:
        if isinstance(array, np.ndarray):
            array.setflags(write=False)


@dataclass(frozen=True)
class History:
    """The loss after each step of a descent.

    Attributes:
        losses: At its start, and after each step.
        stalled_at: The loss at which the user's optimizer stalled, if other steps went on.
    """

    losses: np.ndarray
    stalled_at: float | None = None

    def __post_init__(self) -> None:
        self.losses.setflags(write=False)


@dataclass(frozen=True, eq=False)
class Answer:
    """The best portfolio found at each of some points. Neither it nor its arrays can change.

    Every array has one row for each point. ``answer[rows]`` takes some points, or a single one.

    Attributes:
        weights: The shares. Unless ``is_feasible``, they are only where a method gave up.
        objective: That of the shares; likewise ``mean`` and ``risk``.
        status: Why the search ended.
        is_feasible: Whether the shares meet all limits. An unfinished descent has such shares too.
        is_proved: Whether no allowed portfolio is better.
        bound: No allowed portfolio has a higher objective. It is infinite where none is known.
        is_cut_short: Whether a deadline, or a limit on solves, ended the search before its proof.
        budget_slope: The derivative of the optimal value in the budget.
        multipliers: By block, the objective's gain for a unit more room in each constraint.
        gain_scale: How much the mean typically changes with the shares.
        risk_scale: Likewise for the risk; known only at the risk aversions 0 and 1.
        is_unique: Whether it is known there that no other portfolio ties.
        least_reduced_cost: The slope of the flattest edge that leaves a local optimum.
        is_riskless: Whether there is no optimum, since the best portfolios tend to a sure gain.
        history: A ``History`` for a descent, and else None.
    """

    weights: np.ndarray
    objective: np.ndarray
    mean: np.ndarray
    risk: np.ndarray
    status: np.ndarray
    is_feasible: np.ndarray
    is_proved: np.ndarray
    bound: np.ndarray
    is_cut_short: np.ndarray
    budget_slope: np.ndarray
    multipliers: dict[str, np.ndarray]
    gain_scale: np.ndarray
    risk_scale: np.ndarray
    is_unique: np.ndarray
    least_reduced_cost: np.ndarray
    is_riskless: np.ndarray
    history: np.ndarray

    def __post_init__(self) -> None:
        freeze([*vars(self).values(), *self.multipliers.values()])

    @staticmethod
    def of(status: np.ndarray, **known: Any) -> "Answer":
        """Answers of which nothing is known or proved but what is given."""
        unknown = np.full(status.shape, np.nan)
        no = np.zeros(status.shape, bool)
        fields: dict[str, Any] = {
            **dict.fromkeys(("mean", "budget_slope", "gain_scale", "risk_scale"), unknown),
            **dict.fromkeys(("is_proved", "is_cut_short", "is_unique", "is_riskless"), no),
            **dict.fromkeys(("bound", "least_reduced_cost"), np.full(status.shape, np.inf)),
            "is_feasible": status == Status.CONVERGED,
            "multipliers": {},
            "history": np.full(status.shape, None),
        }
        return Answer(status=status, **fields | known)

    def _combine(self, function: Callable[..., Any], *others: "Answer") -> "Answer":
        """Apply a function to each array, and to the same array of the others."""
        fields = {
            name: function(array, *(vars(other)[name] for other in others))
            for name, array in vars(self).items()
            if name != "multipliers"
        }
        multipliers = {
            name: function(array, *(other.multipliers[name] for other in others))
            for name, array in self.multipliers.items()
            if all(name in other.multipliers for other in others)
        }
        return Answer(multipliers=multipliers, **fields)

    def __getitem__(self, rows: Any) -> "Answer":
        return self._combine(lambda array: array[rows])

    def __len__(self) -> int:
        return len(self.status)

    @staticmethod
    def concatenate(batches: Sequence["Answer"]) -> "Answer":
        """One batch from several."""
        return Answer._combine(batches[0], lambda *arrays: np.concatenate(arrays), *batches[1:])

    @staticmethod
    def stack(singles: Sequence["Answer"]) -> "Answer":
        """A batch from the answers at single points."""
        return Answer._combine(singles[0], lambda *entries: np.array(entries), *singles[1:])

    def replace(self, **changes: Any) -> "Answer":
        """The answers with other values in some fields."""
        freeze(changes.values())
        freeze(changes.get("multipliers", {}).values())
        return replaced(self, **changes)

    def with_rows(self, rows: np.ndarray, others: "Answer") -> "Answer":
        """The answers with ``others`` in the place of some."""

        def insert(array: np.ndarray, entries: np.ndarray) -> np.ndarray:
            array = array.copy()
            array[rows] = entries
            return array

        return self._combine(insert, others) if len(others) else self

    def with_gap(self, gap: Any) -> "Answer":
        """The answers with ``bound = objective + gap``. A gap of 0 is a proof, and NaN no bound."""
        gap = np.where(self.is_feasible, gap, np.nan)
        bound = np.where(np.isnan(gap), np.inf, self.objective + gap)
        return self.replace(is_proved=gap == 0, bound=bound)

    def with_failure(self, status: Status, where: Any = True) -> "Answer":
        """The answers with no portfolio, for this reason, at the points of a mask."""
        if not np.any(where):
            return self
        failed = self.replace(
            status=np.where(where, np.int32(status), self.status),
            is_feasible=np.where(where, False, self.is_feasible),
        )
        return failed.with_gap(self.gap)

    @property
    def is_converged(self) -> np.ndarray:
        """Whether the status is ``CONVERGED``."""
        return self.status == Status.CONVERGED

    @property
    def single_history(self) -> History:
        """The history at a single point."""
        return cast(History, self.history)

    @property
    def gap(self) -> np.ndarray:
        """How far the objective may be below the optimum; NaN where no bound is known."""
        above = np.where(np.isfinite(self.bound), self.bound, np.nan) - self.objective
        return np.where(self.is_proved, 0.0, above)

    @property
    def resolution(self) -> np.ndarray:
        """The least difference in objective that is more than the solver's own error."""
        sizes = np.abs(self.objective) + np.abs(np.nan_to_num(self.mean))
        return 1e-11 * np.abs(self.risk) + 1e-13 * sizes

    @property
    def optimal_value(self) -> np.ndarray:
        """The objective, or NaN where the search did not converge."""
        return np.where(self.is_converged, self.objective, np.nan)

    def reweighed(self, solved_at: Any, valued_at: Any) -> np.ndarray:
        """The objective for one risk aversion, with its mean and risk weighed by another."""
        return self.objective + (solved_at - valued_at) * (self.mean + self.risk)

    def objective_at(self, solved_at: Any, valued_at: Any) -> np.ndarray:
        """``reweighed``, but NaN where the search did not converge."""
        return np.where(self.is_converged, self.reweighed(solved_at, valued_at), np.nan)

    def ranking(self) -> np.ndarray:
        """The rows by falling objective, and then those without a portfolio."""
        return np.argsort(-np.where(self.is_feasible, self.objective, -np.inf), kind="stable")

    def best_of_each(self, rows: np.ndarray) -> "Answer":
        """The best answer to each point in order, where ``rows`` has the point of each answer."""
        order = self.ranking()
        return self[order[np.unique(rows[order], return_index=True)[1]]]

    def beats(self, other: "Answer", margin: Any = None) -> np.ndarray:
        """Whether each is feasible, and better than the other by a margin or its resolution."""
        with np.errstate(invalid="ignore"):  # a failed answer may be infinite
            threshold = other.objective + (other.resolution if margin is None else margin)
        is_ahead = ~other.is_feasible | (self.objective > threshold)
        return self.is_feasible & is_ahead & (other.status != Status.UNBOUNDED)


def keep_better(
    answers: Answer, rows: np.ndarray, candidates: Answer, margin: Any = None
) -> tuple[Answer, np.ndarray]:
    """Replace each answer that a candidate for the same point beats.

    A bound belongs to the point and not to the portfolio, so a candidate that wins gets the lower
    of the two. It also inherits the mark of a search that was cut short.

    Args:
        answers: One for each point.
        rows: For each candidate, the number of its point.
        candidates: Any number for each point.
        margin: As for ``Answer.beats``: one number, or one for each point.

    Returns:
        The answers, and the numbers of the points that improved.
    """
    best = candidates.best_of_each(rows)
    rows = np.unique(rows)
    margin = None if margin is None else np.broadcast_to(margin, len(answers))[rows]
    is_better = best.beats(answers[rows], margin)
    best = best[is_better]
    old = answers[rows[is_better]]
    best = best.with_gap(np.maximum(np.fmin(best.gap, old.gap + old.objective - best.objective), 0))
    best = best.replace(is_cut_short=(best.is_cut_short | old.is_cut_short) & ~best.is_proved)
    return answers.with_rows(rows[is_better], best), rows[is_better]


def descent_answers(
    weights: np.ndarray, losses: np.ndarray, histories: Sequence[History], status: np.ndarray
) -> Answer:
    """The answers of descents whose every iterate is feasible. Their risk is the loss."""
    return Answer.of(
        status,
        weights=weights,
        objective=-losses,
        risk=losses,
        is_feasible=status != Status.NON_FINITE,
        history=np.array(histories),
    )


def rewind_descents(descents: Answer, starts: np.ndarray) -> Answer:
    """The answers of some descents before their first step."""
    histories = [History(each.losses[:1]) for each in descents.history]
    losses = np.array([each.losses[0] for each in histories])
    return descent_answers(starts, losses, histories, np.zeros_like(descents.status))


def join_descents(first: Answer, second: Answer, *, takes_over: bool = False) -> Answer:
    """Two descents as one. With ``takes_over``, the first is a user's optimizer that stalled."""
    histories = [
        History(np.append(one.losses, two.losses), float(loss) if takes_over else one.stalled_at)
        for one, two, loss in zip(first.history, second.history, first.risk, strict=True)
    ]
    return second.replace(history=np.array(histories))
