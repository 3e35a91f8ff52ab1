"""Mandates in skfolio. Nothing of ours is imported, so that a new process is the peer's alone."""

from typing import Any

import numpy as np

NAMES = {
    "CVaR": "CVAR",
    "Variance": "VARIANCE",
    "Shortfall1": "FIRST_LOWER_PARTIAL_MOMENT",
    "Shortfall2": "SEMI_VARIANCE",
    "EVaR": "EVAR",
    "Gini": "GINI_MEAN_DIFFERENCE",
}


def within_one(root: np.ndarray) -> Any:
    """The constraint that the shares, followed by -1, have a product of length at most 1."""
    import cvxpy as cp

    return lambda shares: cp.norm(root[:, :-1] @ shares - root[:, -1]) <= 1


def by_skfolio(question: str, stated: Any) -> np.ndarray:
    """The shares, or for views the probabilities. ``stated`` has the fields of a ``Mandate``."""
    from skfolio import RiskMeasure
    from skfolio.optimization import MeanRisk, ObjectiveFunction, RiskBudgeting

    returns, (name, level, *_) = stated.returns - stated.riskless_rate, stated.risk
    count, risk = len(returns), RiskMeasure[NAMES[name]]
    if question == "with_views":
        from skfolio.prior import EntropyPooling

        views = [f"x{asset} == {mean:.12f}" for asset, mean in views_on(stated.returns).items()]
        return EntropyPooling(mean_views=views).fit(returns).return_distribution_.sample_weight
    if question == "risk_parity":
        return RiskBudgeting(risk).fit(returns).weights_

    # Its squares have the divisor S - 1, and its Gini leaves out a scenario's pair with itself.
    divisor = (count - 1) / count if name in ("Variance", "Shortfall2", "Gini") else 1
    a, (lower, upper) = stated.risk_aversion, stated.bounds
    options: dict[str, Any] = {"min_weights": lower, "max_weights": upper}
    options |= {"min_acceptable_return": level} if "Shortfall" in name else {}
    options |= {"l2_coef": stated.penalty / (1 - a)} if stated.penalty else {}
    if stated.invested:
        options |= {
            "budget": None,
            "min_budget": stated.invested[0],
            "max_budget": stated.invested[1],
        }
    if stated.leverage:
        options["max_short"] = (stated.leverage - 1) / 2
    if stated.trading:
        options |= {"previous_weights": stated.trading[0], "transaction_costs": stated.trading[1]}
    for (limited, _, benchmark, *_), most in stated.limits:
        if benchmark is not None:
            # Its own tracking error is not centred, and is slower, with a row for each scenario.
            both = np.column_stack([returns, benchmark])
            root = np.linalg.qr((both - both.mean(axis=0)) / np.sqrt(count), "r") / most
            options["add_constraints"] = within_one(root)
        else:
            options[f"max_{limited.lower()}"] = most * (
                count / (count - 1) if limited == "Variance" else 1
            )
    objective = "RATIO" if question == "best_ratio" else "UTILITY" if a else "RETURN"
    aversion = divisor * a / (1 - a)
    model = MeanRisk(
        ObjectiveFunction[f"MAXIMIZE_{objective}"], risk, risk_aversion=aversion, **options
    )
    return model.fit(returns).weights_


def views_on(returns: np.ndarray) -> dict[int, float]:
    """Five means, each a tenth of a standard deviation higher or lower."""
    moves = returns.mean(axis=0) + returns.std(axis=0) * np.resize([0.1, -0.1], returns.shape[1])
    return dict(enumerate(moves[:5].round(12)))
