"""What the solver needs to know of a measure, and weighted sums of measures."""

import dataclasses
import math
import numbers
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpo.core.kinds import Kind
from jaxpo.core.precision import full_precision
from jaxpo.core.pytree import pytree, static
from jaxpo.errors import InputError


class Payoff(NamedTuple):
    """What a measure sees of a portfolio. A part that it does not read may be None."""

    gains: Any  # (S,)
    probabilities: Any  # (S,)
    shares: Any = None  # (N,)


@pytree
class Hinges:
    """The term ``scale * min over t of (t + weight @ max(0, -values - t))``.

    ``values`` is ``sign * gains``. With ``centred`` it is taken about its mean, and t is 0.
    """

    scale: Array | float
    weight: Array  # (S,)
    sign: float = static(default=1.0)
    centred: bool = static(default=False)

    on_shares: ClassVar[bool] = False

    @property
    def has_threshold(self) -> bool:
        """Whether t is free."""
        return not (self.centred or self.on_shares)

    def values(self, at: Payoff) -> Array:
        """The linear function that the hinges act on."""
        return self.sign * (at.gains - at.probabilities @ at.gains if self.centred else at.gains)


@pytree
class ShareHinges(Hinges):
    """The term ``scale * weight @ max(0, kinks - shares)``."""

    kinks: Array = dataclasses.field(kw_only=True)  # (N,)

    on_shares = True

    def values(self, at: Payoff) -> Array:
        return at.shares - self.kinks


class Smoothing(NamedTuple):
    """Huber smoothing of the standard deviation, a cone whose apex is at riskless gains.

    This is the method of multipliers: once ``multiplier`` is right, smoothing moves no optimum.
    """

    width: Array  # in gain units
    multiplier: Array  # (S,) or (): the estimate of the gradient, as gains of deviation 1 at most


class Traits(NamedTuple):
    """The facts about a measure that shape the compiled solver."""

    convex: bool = False
    # The hinges and a second-order expansion of the smooth part give the measure exactly.
    exact: bool = False
    # The smooth part has a Hessian that is worth computing.
    curved: bool = True
    # Scenarios of probability zero have no effect, so tables may be padded with them.
    paddable: bool = True
    # The smooth part depends on the Smoothing.
    conic: bool = False
    # How many families of hinges it has on the gains.
    families: int = 0
    has_surrogate: bool = False
    # It reads the gains, and not the shares alone.
    of_gains: bool = True
    # The user wrote it, so it may have corners that no hinge declares.
    custom: bool = False
    # It ignores the size of the gains' spread, and so has no limit as that vanishes.
    standardised: bool = False

    @property
    def piecewise_linear(self) -> bool:
        """Whether it is convex, and linear but for its hinges."""
        return self.exact and not self.curved


PIECEWISE_LINEAR = Traits(convex=True, exact=True, curved=False, families=1)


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

    def surrogate(self) -> "Measure":
        """A better-behaved measure whose optimum is a good start for this one."""
        return self

    def at_level(self, level: Any) -> "Measure":
        """The same measure with every confidence level in it replaced."""
        return self

    def padded(self, assets: int) -> "Measure":
        """The same measure where further assets are never held."""
        return self

    def generalised(self) -> "Measure":
        """An equal measure, of a kind that others share, so that one program serves them all."""
        return self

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
        return Traits(
            convex=all(self.added) and all(traits.convex for traits in each),
            exact=all(self.added) and all(traits.exact for traits in each),
            curved=any(traits.curved for traits in each),
            paddable=all(traits.paddable for traits in each),
            conic=any(traits.conic for traits in each),
            families=sum(
                traits.families * plus for traits, plus in zip(each, self.added, strict=True)
            ),
            has_surrogate=any(traits.has_surrogate for traits in each),
            of_gains=any(traits.of_gains for traits in each),
            custom=any(traits.custom for traits in each),
            standardised=any(traits.standardised for traits in each),
        )

    def value(self, at: Payoff) -> Array:
        parts = [weight * term.value(at) for weight, _, term in self.terms()]
        return sum(parts[1:], parts[0])

    def smooth(self, at: Payoff, smoothing: Smoothing | None) -> Array:
        parts = [
            weight * (term.smooth(at, smoothing) if added else term.value(at))
            for weight, added, term in self.terms()
        ]
        return sum(parts[1:], parts[0])

    def hinges(self, at: Payoff) -> tuple[Hinges, ...]:
        return tuple(
            dataclasses.replace(family, scale=weight * family.scale)
            for weight, added, term in self.terms()
            if added
            for family in term.hinges(at)
        )

    def surrogate(self) -> Measure:
        return Sum(self.weights, tuple(term.surrogate() for term in self.measures), self.added)

    def at_level(self, level: Any) -> Measure:
        return Sum(self.weights, tuple(term.at_level(level) for term in self.measures), self.added)

    def padded(self, assets: int) -> Measure:
        return Sum(self.weights, tuple(term.padded(assets) for term in self.measures), self.added)

    def generalised(self) -> Measure:
        return Sum(self.weights, tuple(term.generalised() for term in self.measures), self.added)

    def __str__(self) -> str:
        text = " ".join(f"{'+' if plus else '-'} {abs(w):g} * {m}" for w, plus, m in self.terms())
        return text.removeprefix("+ ")
