"""What the solver needs to know of a measure, and weighted sums of measures."""

import dataclasses
import itertools
import math
import numbers
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpo.core.distribution.hinges import Cone, Hinges, Payoff, Smoothing, shared_out
from jaxpo.core.kinds import Kind
from jaxpo.core.precision import full_precision
from jaxpo.core.pytree import pytree, static
from jaxpo.errors import InputError


class Traits(NamedTuple):
    """The facts about a measure that shape the compiled solver."""

    convex: bool = False
    # The hinges and a second-order expansion of the smooth part give the measure exactly.
    exact: bool = False
    # The smooth part has a Hessian that is worth computing.
    curved: bool = True
    # Scenarios of probability zero have no effect, so tables may be padded with them.
    paddable: bool = True
    # How many cones it has: parts that depend on the Smoothing.
    cones: int = 0
    # How many families of hinges it has on the gains.
    families: int = 0
    has_surrogate: bool = False
    # It reads the gains, and not the shares alone.
    of_gains: bool = True
    # The user wrote it, so it may have corners that no hinge declares.
    custom: bool = False
    # It ignores the size of the gains' spread, and so has no limit as that vanishes.
    standardised: bool = False
    # 2 if it is in the square of the gains' unit.
    degree: int = 1
    # A cost that is the same in all scenarios never lowers it.
    monotone: bool = False
    # Its hinges are between scenarios of nearby rank, and so change from place to place.
    ranked: bool = False
    # It holds a number for each scenario, so that a sample of them will not do.
    per_scenario: bool = False

    @property
    def piecewise_linear(self) -> bool:
        """Whether it is convex, and linear but for its hinges."""
        return self.exact and not self.curved


PIECEWISE_LINEAR = Traits(convex=True, exact=True, curved=False, families=1, monotone=True)


class Measure(Kind, internal=True):
    """A number that describes a portfolio: the distribution of its gains, or its shares.

    Call one as ``measure(gains, probabilities)``. Measures add, subtract and scale:
    ``CVaR(0.95) + 0.5 * Variance()``.
    """

    @property
    def traits(self) -> Traits:
        """What the solver may assume."""
        return Traits()

    @full_precision
    def __call__(self, gains: Array, probabilities: Array | None = None) -> Array:
        """The measure of ``gains``, which are equally likely by default."""
        gains = jnp.asarray(gains)
        gains = gains.astype(jnp.result_type(gains.dtype, float))
        if probabilities is None:
            return self.value(Payoff(gains, jnp.full_like(gains, 1 / gains.size)))
        return self.value(Payoff(gains, jnp.asarray(probabilities, gains.dtype)))

    def value(self, at: Payoff) -> Array:
        """The definition of the measure."""
        raise TypeError(f"{type(self).__name__} defines no value")

    def smooth(self, at: Payoff, smoothing: Smoothing | None) -> Array:
        """The measure less its hinges, and with ``smoothing``, if given, where it is a cone."""
        return self.value(at)

    def hinges(self, at: Payoff) -> tuple[Hinges, ...]:
        """The piecewise-linear part of the measure around ``at``."""
        return ()

    def cones(self, at: Payoff, smoothing: Any) -> tuple[Cone, ...]:
        """One step of the method of multipliers, for each of its cones."""
        return ()

    def around(self, at: Payoff) -> "Measure":
        """The measure with the ranks of the scenarios held as they are at a portfolio."""
        return self

    def mapped(self, change: Callable[["Measure"], "Measure"]) -> "Measure":
        """The measure with each of those that it is made of changed."""
        return self

    def surrogate(self) -> "Measure":
        """A better-behaved measure whose optimum is a good start for this one."""
        return self.mapped(lambda each: each.surrogate())

    def at_level(self, level: Any) -> "Measure":
        """The same measure with every confidence level in it replaced."""
        return self.mapped(lambda each: each.at_level(level))

    def generalised(self) -> "Measure":
        """An equal measure, of a kind that others share, so that one program serves them all."""
        return self.mapped(lambda each: each.generalised())

    def in_words(self) -> str:
        """What it is, for a reader who knows no Python."""
        name = re.sub("(?<=[a-z])(?=[A-Z][a-z]{2})", " ", type(self).__name__).lower()
        given = [
            f"{key} {value:g}" for key, value in vars(self).items() if isinstance(value, float)
        ]
        return f"the {name}" + f" ({', '.join(given)})" * bool(given)

    def terms(self) -> list[tuple[Any, bool, "Measure"]]:
        """The measure as a sum: each term's weight, whether that is positive, and the term."""
        return [(1.0, True, self)]

    def __add__(self, other: "Measure") -> "Measure":
        if isinstance(other, int) and other == 0:  # the start value of sum()
            return self
        if not isinstance(other, Measure):
            return NotImplemented
        return Sum.of(self.terms() + other.terms())

    __radd__ = __add__

    def __mul__(self, factor: float) -> "Measure":
        if not isinstance(factor, numbers.Real):
            return NotImplemented
        if not math.isfinite(factor):
            raise InputError(f"the weight of {self} is {factor}; it must be a finite number.")
        return self.times(abs(float(factor)), negated=bool(factor < 0))

    __rmul__ = __mul__

    def __neg__(self) -> "Measure":
        return self * -1.0

    def __sub__(self, other: "Measure") -> "Measure":
        return self + -other

    def times(self, size: Any, *, negated: bool = False) -> "Measure":
        """The measure times ``size``, which is not negative and may be traced."""
        factor = -size if negated else size
        return Sum.of([(factor * w, plus != negated, term) for w, plus, term in self.terms()])


@pytree
class Sum(Measure, internal=True):
    """A weighted sum of measures. A subtracted one is linearised, hinges and all."""

    weights: tuple[Any, ...]
    measures: tuple[Measure, ...]
    added: tuple[bool, ...] = static()

    @staticmethod
    def of(terms: list[tuple[Any, bool, Measure]]) -> "Sum":
        """The sum of ``terms``, as ``Measure.terms`` lists them."""
        weights, added, measures = zip(*terms, strict=True)
        return Sum(weights, measures, added)

    def terms(self) -> list[tuple[Any, bool, Measure]]:
        return list(zip(self.weights, self.added, self.measures, strict=True))

    @property
    def traits(self) -> Traits:
        each = [measure.traits for measure in self.measures]
        added = list(itertools.compress(each, self.added))
        return Traits(
            convex=all(self.added) and all(traits.convex for traits in each),
            exact=all(self.added) and all(traits.exact for traits in each),
            curved=any(traits.curved for traits in each),
            paddable=all(traits.paddable for traits in each),
            cones=sum(traits.cones for traits in added),
            families=sum(traits.families for traits in added),
            has_surrogate=any(traits.has_surrogate for traits in each),
            of_gains=any(traits.of_gains for traits in each),
            custom=any(traits.custom for traits in each),
            standardised=any(traits.standardised for traits in each),
            degree=min(traits.degree for traits in each),
            monotone=all(self.added) and all(traits.monotone for traits in each),
            ranked=any(traits.ranked for traits in added),
            per_scenario=any(traits.per_scenario for traits in each),
        )

    def value(self, at: Payoff) -> Array:
        parts = [weight * term.value(at) for weight, _, term in self.terms()]
        return sum(parts[1:], parts[0])

    def _smoothed(self, smoothing: Smoothing | None) -> Iterator[tuple[Any, bool, Measure, Any]]:
        parts = shared_out(smoothing, (term.traits.cones * plus for _, plus, term in self.terms()))
        return zip(self.weights, self.added, self.measures, parts, strict=True)

    def smooth(self, at: Payoff, smoothing: Smoothing | None) -> Array:
        parts = [
            weight * (term.smooth(at, own) if added else term.value(at))
            for weight, added, term, own in self._smoothed(smoothing)
        ]
        return sum(parts[1:], parts[0])

    def cones(self, at: Payoff, smoothing: Any) -> tuple[Cone, ...]:
        each = [term.cones(at, own) for *_, term, own in self._smoothed(smoothing) if own]
        return sum(each, ())

    def around(self, at: Payoff) -> Measure:
        terms = tuple(term.around(at) if added else term for _, added, term in self.terms())
        return Sum(self.weights, terms, self.added)

    def mapped(self, change: Callable[[Measure], Measure]) -> Measure:
        return Sum(self.weights, tuple(map(change, self.measures)), self.added)

    def hinges(self, at: Payoff) -> tuple[Hinges, ...]:
        return tuple(
            dataclasses.replace(family, scale=weight * family.scale)
            for weight, added, term in self.terms()
            if added
            for family in term.hinges(at)
        )

    def in_words(self) -> str:
        parts = [
            f"{'plus' if plus else 'minus'} {f'{abs(w):g} times ' * (abs(w) != 1)}{term.in_words()}"
            for w, plus, term in self.terms()
        ]
        return ", ".join(parts).removeprefix("plus ")

    def __str__(self) -> str:
        text = " ".join(f"{'+' if plus else '-'} {abs(w):g} * {m}" for w, plus, m in self.terms())
        return text.removeprefix("+ ")
