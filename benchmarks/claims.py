"""The figures on matching that the manual quotes: python -m benchmarks.claims"""

import numpy as np
import pandas as pd

import jaxpo
from benchmarks.peers import NumpyMismatch
from benchmarks.reference import Case


def figures(seed: int) -> dict[str, float]:
    """The demo's match on one generated universe, under other kernels, prices and folds."""
    universe = jaxpo.datasets.energy(seed=seed)
    case = Case(universe.returns.to_numpy(), costs=universe.costs.to_numpy())
    problem = case.problem(budget=250, constraints=[jaxpo.Capacity(universe.capacities.to_numpy())])
    start = jaxpo.optimize(problem).weights
    pdf = jaxpo.gain_pdf(problem, start)
    above = pdf.quantile(0.8)
    target = jaxpo.boost_high_gains(pdf, above=above, extra=0.1)
    usual = jaxpo.match(problem, target, start=start)
    mismatch = NumpyMismatch(case, target)
    found = {}
    for kernel in "gaussian", "triangular", "epanechnikov":
        other = jaxpo.boost_high_gains(
            jaxpo.gain_pdf(problem, start, kernel=kernel), above=above, extra=0.1
        )
        shares = jaxpo.match(problem, other, start=start).weights
        found[f"{kernel}: Gaussian mismatch removed"] = 1 - mismatch(shares) / mismatch(start)
        found[f"{kernel}: tail probability"] = jaxpo.gain_pdf(
            problem, shares, bandwidth=pdf.bandwidth
        ).probability_above(above)
        found[f"{kernel}: distance from the Gaussian match, in its moves"] = (
            np.abs(shares - usual.weights).sum() / np.abs(start - usual.weights).sum()
        )
    found["removed out of sample"] = jaxpo.cross_validate(problem, target, start=start).removed[
        "out of sample"
    ]
    cost = abs(jaxpo.marginal_cost(problem, usual.weights).delta_budget)
    removed = jaxpo.match_curve(
        problem, target, start=start, costs=[cost / 3, cost / 2]
    ).to_pandas()["removed"]
    return found | {
        "removed at a third of the cost": removed[0],
        "removed at half of it": removed[1],
    }


if __name__ == "__main__":
    print(pd.DataFrame(map(figures, range(6))).agg(["min", "max"]).T.round(4).to_string())
