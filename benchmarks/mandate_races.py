"""Each part of a mandate against skfolio: after compilation, and from a new process."""

import functools
import pickle
import tempfile
from collections.abc import Iterator
from pathlib import Path
from types import SimpleNamespace

import numpy as np

import jaxpo
from benchmarks.data import label, returns_of
from benchmarks.mandate_peers import by_skfolio, views_on
from benchmarks.mandates import Mandate, Risk
from benchmarks.processes import in_new_process
from benchmarks.timing import seconds, timed, typical
from jaxpo.runtime import programs

# The peer's Gini has a constraint for each pair of scenarios.
GINI_SCENARIOS = 250
# What we run for each question, given the problem, the risk aversion and the views.
QUESTIONS = {
    "optimize": "jaxpo.optimize(problem, risk_aversion=a).weights",
    "best_ratio": "jaxpo.best_ratio(problem).weights",
    "risk_parity": "jaxpo.risk_parity(problem).weights",
    "with_views": "scenarios.with_views(views).probabilities",
}


def works(returns: np.ndarray) -> Iterator[tuple[str, str, Mandate]]:
    """The name of each row, its question and its mandate."""
    size, cvar, variance = returns.shape[1], Risk("CVaR", 0.95), Risk("Variance")
    plain, even = Mandate(returns, cvar, 0.1, bounds=(0, 0.1)), np.full(size, 1 / size)
    squared = plain.but(risk=variance, risk_aversion=0.8)
    tracking = Risk("StandardDeviation", benchmark=returns @ even), 0.004
    both = tuple((each, plain.risk_of(even, each)) for each in (cvar, variance))
    for name, stated in {
        "`Invested`, `riskless_rate`": plain.but(invested=(0.5, 1.2), riskless_rate=2e-4),
        "`Leverage`": plain.but(bounds=(-0.1, 0.1), leverage=1.6),
        "`TradingCosts`": plain.but(trading=(even, np.full(size, 5e-4))),
        "`RiskLimit` on CVaR and variance": plain.but(risk_aversion=0, limits=both),
        "`RiskLimit` on tracking error": plain.but(limits=(tracking,)),
        "`Concentration` beside CVaR": plain.but(penalty=0.01),
        "`Shortfall`": plain.but(risk=Risk("Shortfall1", 0), risk_aversion=0.5),
        "`Shortfall`, order 2": squared.but(risk=Risk("Shortfall2", 0), risk_aversion=0.9),
        "`EVaR`": plain.but(risk=Risk("EVaR", 0.95)),
        f"`Gini`, last {GINI_SCENARIOS} scenarios": plain.but(
            returns=returns[-GINI_SCENARIOS:], risk=Risk("Gini"), risk_aversion=0.3
        ),
    }.items():
        yield name, "optimize", stated
    for question in "best_ratio", "risk_parity":
        for stated in plain, squared:
            bounds = stated.bounds if question == "best_ratio" else (0, 1)
            yield f"`{question}`, {stated.risk.name}", question, stated.but(bounds=bounds)
    yield "`with_views`, 5 means", "with_views", plain


def agreement(question: str, stated: Mandate, ours: np.ndarray, theirs: np.ndarray) -> str:
    """How the answers compare. One of ours that is behind a feasible one of theirs ends the run."""
    if question in ("risk_parity", "with_views"):
        return f"within {np.abs(ours - theirs).max() / ours.max():.0e} of the largest"
    value = stated.ratio if question == "best_ratio" else stated.objective
    lead = value(ours) / abs(value(theirs)) - np.sign(value(theirs))
    if stated.violation(ours) > 1e-9 or lead < -1e-7 - 1e3 * max(stated.violation(theirs), 0):
        raise SystemExit(f"jaxpo is behind by {-lead:.1e}, or breaks a limit")
    return f"objective {lead:+.0e}, relative"


def row(name: str, question: str, stated: Mandate) -> str:
    """One line of the table."""
    fields = vars(stated) | {
        "risk": tuple(stated.risk),
        "limits": [(tuple(risk), most) for risk, most in stated.limits],
    }
    given = {"a": stated.risk_aversion, "views": views_on(stated.returns)}

    def state() -> dict[str, object]:
        if question == "with_views":
            return {"scenarios": jaxpo.Scenarios(stated.returns)}
        return {"problem": stated.problem()}

    def by_jaxpo() -> np.ndarray:
        return eval(QUESTIONS[question], given | {"jaxpo": jaxpo} | state()).to_numpy()

    def by_peer() -> np.ndarray:
        return by_skfolio(question, SimpleNamespace(**fields))

    # As after some seconds of use, when a small problem gets its optimised program.
    by_jaxpo()
    for program in programs.PROGRAMS.values():
        program.seconds += programs.PATIENCE
    by_jaxpo()
    (ours, shares), (theirs, other) = typical(by_jaxpo), typical(by_peer)
    with tempfile.TemporaryDirectory() as folder:
        times = []
        for data, code in (
            (given | state(), f"import jaxpo; {QUESTIONS[question]}"),
            (
                {"stated": SimpleNamespace(**fields)},
                f"from benchmarks.mandate_peers import *; by_skfolio({question!r}, stated)",
            ),
        ):
            (path := Path(folder, "data")).write_bytes(pickle.dumps(data))
            load = f"import pickle; globals().update(pickle.load(open({str(path)!r}, 'rb')))"
            times.append(timed(functools.partial(in_new_process, f"{load}; {code}"))[0])
    cells = (
        name,
        seconds(ours),
        seconds(theirs),
        f"**{theirs / ours:.1f}x**",
        f"{times[1] / times[0]:.1f}x",
    )
    return f"| {' | '.join(cells)} | {agreement(question, stated, shares, other)} |"


def mandates() -> Iterator[str]:
    """The table, on generated and on weekly returns."""
    for title, returns in (
        ("2,000 x 100", jaxpo.datasets.market(2000, 100, seed=14)),
        (label("FTSE100"), returns_of("FTSE100")),
    ):
        yield f"| {title} | jaxpo | skfolio | Ratio | From a new process | Agreement |"
        yield "|---|---|---|---|---|---|"
        yield from (row(*work) for work in works(returns.to_numpy().copy()))
        yield ""
