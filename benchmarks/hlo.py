"""Read a module that XLA has compiled for a GPU: what it launches, and what is wrong with it."""

import collections
import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

# The library calls that take a whole batch at once. Any other counts as a loop over the lanes, as
# jaxlib's SVD and QR are for all but the smallest matrices.
BATCHED_CALLS = re.compile(
    r"__cublas|__cub\$|cub.*sort|cusolver_(potrf|syevd)|__gpu\$TopK|triton", re.I
)
# Instructions that only name or view a buffer.
NO_KERNEL = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
INSTRUCTION = re.compile(r"\s*(?:ROOT )?%(\S+) = (\(.*?\)|\S+) ([a-z][\w-]*)\((.*?)\)(.*)")


class Instruction(NamedTuple):
    """One line of a compiled module."""

    name: str
    size: int  # of its results, in bytes
    operation: str
    operands: list[str]
    attributes: str
    is_float: bool

    def called(self) -> list[str]:
        """The computations that a loop or a branch runs: the test and the body, or the branches."""
        fields = "condition|body|branch_computations|false_computation|true_computation|to_apply"
        listed = re.findall(rf"(?:{fields})=(\{{.*?\}}|\S+)", self.attributes)
        return re.findall(r"%([\w.-]+)", " ".join(listed))

    @property
    def origin(self) -> str:
        """JAX's name for it."""
        found = re.search(r'op_name="(.*?)"', self.attributes)
        return found[1] if found else self.name


def bytes_of(shapes: str) -> int:
    """The size of a shape such as ``f64[16,40]``, or of a tuple of them."""
    arrays = re.findall(r"([a-z]+)(\d*)\[([\d,]*)\]", shapes)
    return sum(
        int(bits or 8) // 8 * math.prod(map(int, filter(None, lengths.split(","))))
        for _, bits, lengths in arrays
    )


def parse_module(text: str) -> dict[str, list[Instruction]]:
    """The instructions of each computation. The entry is under the name "ENTRY"."""
    computations: dict[str, list[Instruction]] = {}
    for line in text.splitlines():
        if header := re.match(r"(?:(ENTRY) )?%(\S+) \(.*\{$", line):
            own = computations[header[1] or header[2]] = []
        elif found := INSTRUCTION.match(line):
            name, shapes, operation, operands, attributes = found.groups()
            operands = re.findall(r"%([\w.-]+)", operands)
            is_float = shapes.lstrip("(").startswith("f")
            own.append(
                Instruction(name, bytes_of(shapes), operation, operands, attributes, is_float)
            )
    return computations


class Work(NamedTuple):
    """What a run of a program does, one thing after another."""

    kernels: int = 0
    round_trips: int = 0
    moved: int = 0  # bytes

    def plus(self, other: "Work") -> "Work":
        return Work(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))


class Module:
    """A compiled module, from its text."""

    def __init__(self, text: str) -> None:
        self.computations = parse_module(text)

    def _scheduled(self, name: str = "ENTRY", in_loop: bool = False) -> Iterator[Any]:
        """Each instruction that is launched, and whether it is inside a loop."""
        for each in self.computations[name]:
            yield each, in_loop
            if each.operation in ("while", "conditional", "call"):
                for inner in each.called():
                    yield from self._scheduled(inner, in_loop or each.operation == "while")

    def faults(self) -> list[str]:
        """What would make it slow, or its answers vary from run to run."""
        found = []
        for each, in_loop in self._scheduled():
            if target := re.search(r'custom_call_target="(.*?)"', each.attributes):
                if "callback" in target[1]:
                    found.append(f"a host callback at {each.origin}")
                elif in_loop and not BATCHED_CALLS.search(target[1]):
                    found.append(f"{target[1]} loops over the lanes at {each.origin}")
        for instructions in self.computations.values():
            for each in instructions:
                if each.operation == "scatter" and self._adds_in_any_order(each):
                    found.append(f"a sum in no fixed order at {each.origin}")
        return found

    def _adds_in_any_order(self, scatter: Instruction) -> bool:
        combine = self.computations[scatter.called()[0]]
        adds = scatter.is_float and any(each.operation == "add" for each in combine)
        return adds and "unique_indices=true" not in scatter.attributes

    def work(self, counts: np.ndarray, name: str = "ENTRY", runs: int = 1) -> Work:
        """Add up what a computation launches in so many runs, if the sites run ``counts`` times.

        A kernel counts as reading all its operands and writing all its results, and a library call
        as one kernel.
        """
        sizes = collections.defaultdict(int, {x.name: x.size for x in self.computations[name]})
        total = Work()
        for each in self.computations[name]:
            if each.operation == "while":
                steps = int(counts[site_number(each)])
                test, body = each.called()
                total = total.plus(Work(round_trips=steps + runs))
                total = total.plus(self.work(counts, test, steps + runs))
                total = total.plus(self.work(counts, body, steps))
            elif each.operation == "conditional":
                total = total.plus(Work(round_trips=runs))
                for number, branch in enumerate(each.called(), site_number(each)):
                    total = total.plus(self.work(counts, branch, int(counts[number])))
            elif each.operation == "call":
                total = total.plus(self.work(counts, *each.called(), runs))
            elif each.operation not in NO_KERNEL:
                moved = each.size + sum(map(sizes.__getitem__, set(each.operands)))
                total = total.plus(Work(runs, 0, runs * moved))
        return total


def site_number(instruction: Instruction) -> int:
    """The number that ``Traced`` gave a loop or a branch."""
    found = re.search(r"site(\d+)\)*/(while|cond)$", instruction.origin)
    if found is None:
        raise LookupError(f"the compiler made a loop or branch of its own at {instruction.origin}")
    return int(found[1])
