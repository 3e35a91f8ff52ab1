"""Smoothing kernels, each of mean 0 and standard deviation 1."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax, tree_util

from jaxpo.errors import InputError, listing, suggestion


class Kernel(NamedTuple):
    """A probability density on the real line, with its distribution function."""

    density: Callable[[Array], Array]
    cdf: Callable[[Array], Array]
    # Its Fourier transform, if that falls fast enough for the binned estimate.
    transform: Callable[[Array], Array] | None = None
    has_gradient: bool = True


def compact(
    reach: float,
    density: Callable[[Array], Array],
    half_mass: Callable[[Array], Array],
    has_gradient: bool = True,
) -> Kernel:
    """Stretch a symmetric kernel from [-1, 1] by ``reach``. Its functions are given on [0, 1]."""
    return Kernel(
        lambda u: jnp.where(jnp.abs(u) < reach, density(jnp.abs(u) / reach) / reach, 0),
        lambda u: 0.5 + jnp.sign(u) * half_mass(jnp.minimum(jnp.abs(u) / reach, 1)),
        has_gradient=has_gradient,
    )


KERNELS = {
    "gaussian": Kernel(
        lambda u: jnp.exp(-0.5 * u**2 - math.log(2 * math.pi) / 2),
        lambda u: lax.erfc(-u / math.sqrt(2)) / 2,
        lambda w: jnp.exp(-(w**2) / 2),
    ),
    "triangular": compact(math.sqrt(6), lambda u: 1 - u, lambda u: u - u**2 / 2),
    "epanechnikov": compact(
        math.sqrt(5), lambda u: 0.75 * (1 - u**2), lambda u: (3 * u - u**3) / 4
    ),
    "rectangular": compact(math.sqrt(3), lambda u: jnp.full_like(u, 0.5), lambda u: u / 2, False),
}
BUILT_IN = dict(KERNELS)


def is_added_kernel(name: str) -> bool:
    """Whether someone has put a kernel of their own under this name."""
    return KERNELS.get(name) is not BUILT_IN.get(name)


def kernel_named(name: str) -> Kernel:
    """Look a kernel up, or say which there are."""
    if not isinstance(name, str) or name not in KERNELS:
        raise InputError(
            f"there is no kernel {name!r}; choose from "
            f"{listing(KERNELS)}.{suggestion(name, KERNELS)}"
        )
    return KERNELS[name]


def check_has_gradient(name: str) -> None:
    """Refuse to match with a kernel that has no gradient."""
    if not kernel_named(name).has_gradient:
        raise InputError(
            f"the {name} kernel makes a histogram, which has no gradient: a small change of the "
            "shares leaves it as it is. Match with the gaussian, triangular or epanechnikov kernel."
        )


@tree_util.register_static
class KernelName(str):
    """The name of a kernel, as a part of a pytree that is compiled into the program."""

    @classmethod
    def of(cls, name: str) -> "KernelName":
        """The name, if there is such a kernel."""
        kernel_named(name)
        return cls(name)
