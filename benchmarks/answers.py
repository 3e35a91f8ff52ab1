"""Record the answers and times of the varied calls, and compare two records.

python -m benchmarks.answers record FILE [--seeds 0 1 2] [--groups reshaping]
python -m benchmarks.answers compare BEFORE AFTER

To record another release, copy this file and calls.py into its checkout.
"""

import argparse
import json
import sys
import time
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import jaxpo
from benchmarks.calls import GROUPS, Call

# Scores are of order one. A smaller difference is rounding, or the tolerance of a root.
SAME = 1e-7

Record = dict[str, dict[str, Any]]


def outcome_of(call: Call, *, timed: bool) -> dict[str, Any]:
    """The scores of a call or its error, and its time. If ``timed``, that is of a second call."""
    outcome: dict[str, Any] = {"family": call.family, "is_unique": call.is_unique}
    for _ in range(2 if timed else 1):
        start = time.perf_counter()
        try:
            with warnings.catch_warnings(action="ignore", category=jaxpo.JaxpoWarning):
                result = call.run()
        except jaxpo.JaxpoError as error:
            outcome["error"] = f"{type(error).__name__}: {error}"
        else:
            outcome["scores"] = np.ravel(call.scores(result)).astype(float).tolist()
        outcome["seconds"] = time.perf_counter() - start
    return outcome


def calls_of(groups: Iterable[str], seeds: Iterable[int]) -> Iterator[tuple[str, Call]]:
    """The calls by name. Those that use the same programs follow each other."""
    for group in GROUPS:
        if group.__name__ in groups:
            by_seed = [list(group(seed)) for seed in seeds]
            for calls in zip(*by_seed, strict=True):
                for seed, call in zip(seeds, calls, strict=True):
                    yield f"{call.family}: {call.case}, seed {seed}", call


def gains_over(before: dict[str, Any], after: dict[str, Any]) -> np.ndarray:
    """By how much each score rose. A lost answer is minus infinity, and a new one infinity."""
    if "error" in before or "error" in after:
        if before.get("error") == after.get("error"):
            return np.zeros(1)
        return np.array([-np.inf if "error" in after else np.inf])
    old = np.nan_to_num(before["scores"], nan=-1e300)
    new = np.nan_to_num(after["scores"], nan=-1e300)
    gains = -np.abs(new - old) if before["is_unique"] else new - old
    return np.where(np.abs(gains) > 1e299, np.copysign(np.inf, gains), gains)


def comparison(before: Record, after: Record) -> Iterator[str]:
    """A table with one row for each family. A unique answer that differs counts as worse."""
    families = defaultdict(list)
    for name in before.keys() & after.keys():
        families[before[name]["family"]].append(name)
    yield "| Calls | Answers | Better | Worse | Mean gain | Largest loss | Time ratio |"
    yield "|---|---|---|---|---|---|---|"
    for family, names in sorted(families.items()):
        gains = np.concatenate([gains_over(before[name], after[name]) for name in names])
        old, new = (sum(record[name]["seconds"] for name in names) for record in (before, after))
        yield (
            f"| {family} ({len(names)}) | {gains.size} | {np.sum(gains > SAME)} | "
            f"{np.sum(gains < -SAME)} | {gains.mean():.2g} | {max(0.0, -gains.min()):.2g} | "
            f"{new / old:.2f} |"
        )


def main() -> None:
    """Record or compare."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("action", choices=["record", "compare"])
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--groups", nargs="+", default=[group.__name__ for group in GROUPS])
    parser.add_argument("--untimed", action="store_true", help="make each call once")
    options = parser.parse_args()
    if options.action == "compare":
        before, after = (json.loads(file.read_text()) for file in options.files)
        print(*comparison(before, after), sep="\n")
        return
    record: Record = {}
    for name, call in calls_of(options.groups, options.seeds):
        record[name] = outcome_of(call, timed=not options.untimed)
        print(f"{record[name]['seconds']:7.3f} s  {name}", file=sys.stderr)
        options.files[0].write_text(json.dumps(record))


if __name__ == "__main__":
    main()
