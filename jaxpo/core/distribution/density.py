"""Kernel density estimates: a direct sum for few scenarios, binning and an FFT for many."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpo.core.distribution.indexing import add_rows, sum_over_blocks, take_rows
from jaxpo.core.distribution.kernels import is_added_kernel, kernel_named
from jaxpo.core.lanewise import replace_if
from jaxpo.core.precision import as_float, full_precision
from jaxpo.errors import InputError

# The direct sum holds about this many kernel values at a time.
DIRECT_BLOCK = 2**21
# As the binned sum's fallback it holds fewer, since XLA reserves them even if it never runs.
FALLBACK_BLOCK = 2**17
# Cubic splines on nodes this close, in bandwidths, are within 1e-5 of the peak for any gains.
WIDEST_SPACING = 1 / 6
# The inner grid reaches this many bandwidths past the user's, where a Gaussian is below 1e-13.
MARGIN = 8


def _offsets(gains: Array, grid: Array, bandwidth: Array) -> Array:
    """The distance in bandwidths from each gain (column) to each grid point (row)."""
    return (grid[:, None] - gains[None]) * (1 / bandwidth)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _kernel_sum(
    kernel: str, gains: Array, probabilities: Array, grid: Array, bandwidth: Array
) -> Array:
    return (
        kernel_named(kernel).density(_offsets(gains, grid, bandwidth)) @ probabilities / bandwidth
    )


@_kernel_sum.defjvp
@full_precision
def _kernel_sum_jvp(kernel: str, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The derivative as matrix products, so that many tangents share one table of slopes."""
    gains, probabilities, grid, bandwidth = primals
    d_gains, d_probabilities, d_grid, d_bandwidth = tangents
    scaled = _offsets(gains, grid, bandwidth)
    values, slopes = jax.jvp(kernel_named(kernel).density, (scaled,), (jnp.ones_like(scaled),))
    density = values @ probabilities / bandwidth
    shift = (slopes @ probabilities) * d_grid - slopes @ (probabilities * d_gains)
    stretch = ((slopes * scaled) @ probabilities / bandwidth + density) * d_bandwidth
    return density, (shift / bandwidth - stretch + values @ d_probabilities) / bandwidth


def direct_sum(
    gains: Array, probabilities: Array, grid: Array, bandwidth: Array, kernel: str, held: int
) -> Array:
    """The sum over all scenarios at every grid point, with ``held`` kernel values at a time."""

    def add(gains: Array, probabilities: Array) -> Array:
        return _kernel_sum(kernel, gains, probabilities, grid, bandwidth)

    return sum_over_blocks(add, (gains, probabilities), max(1, held // grid.size))


def _spline_weights(place: Array) -> tuple[Array, Array]:
    """The node at or below each place, and the cubic B-spline weights of the four around it."""
    node = jnp.floor(place)
    t = (place - node)[:, None]
    powers = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]], place.dtype) / 6
    weights = powers[0:1] + t * (powers[1:2] + t * (powers[2:3] + t * powers[3:4]))
    return node.astype(jnp.int32), weights


def _inner_spacing(grid: Any, bandwidth: Any, nodes: int) -> Any:
    """The spacing at which so many nodes cover ``grid``, its margins and the splines' reach."""
    return (grid.max() - grid.min() + 2 * MARGIN * bandwidth) / (nodes - 4)


def binned_sum(
    gains: Array, probabilities: Array, grid: Array, bandwidth: Array, kernel: str, nodes: int
) -> Array:
    """Approximate the direct sum in O(S + nodes log nodes) operations.

    Cubic B-splines scatter each scenario's probability over four nodes of an even inner grid. An
    FFT convolves that with the kernel, and the same splines interpolate the result at ``grid``.

    Returns:
        The density at each point of ``grid``.
    """
    spacing = lax.stop_gradient(_inner_spacing(grid, bandwidth, nodes))
    origin = lax.stop_gradient(grid.min() - MARGIN * bandwidth) - spacing
    place = (gains - origin) / spacing
    # Scenarios off the inner grid are left out, not piled on its ends.
    off = (place < 1) | (place > nodes - 3)
    node, weights = _spline_weights(jnp.where(off, 1, place))
    parts = jnp.where(off, 0, probabilities)[:, None] * weights
    mass = add_rows(parts, node, nodes)
    mass = sum((jnp.roll(mass[:, column], column - 1) for column in (0, 2, 3)), mass[:, 1])

    cycles = np.fft.rfftfreq(nodes).astype(gains.dtype)
    transform = kernel_named(kernel).transform
    assert transform is not None
    # Scattering and interpolating each multiply the spectrum by sinc^4, so divide that out.
    blur = np.sinc(cycles) ** 8 * spacing
    response = transform(2 * np.pi * bandwidth / spacing * cycles) / blur
    spectrum = jnp.fft.rfft(mass)
    smooth = jnp.fft.irfft(spectrum * response.astype(spectrum.dtype), nodes)
    node, weights = _spline_weights((grid - origin) / spacing)
    around = take_rows(jnp.stack([jnp.roll(smooth, 1 - column) for column in range(4)], 1), node)
    return jnp.maximum(jnp.sum(around * weights, axis=1), 0)


def inner_nodes(
    scenarios: int, grid: Any, bandwidth: Any, kernel: str, method: str = "auto"
) -> int:
    """Choose between the two methods, and the size of the inner grid.

    The size follows the number of scenarios. If the grid and the bandwidth are known, it is
    doubled until the nodes are close enough for the promised accuracy, up to 2^20.

    Returns:
        The number of nodes, or 0 for the direct sum.

    Raises:
        InputError: If there is no such method, or the kernel cannot be binned.
    """
    if method not in ("auto", "direct", "binned"):
        raise InputError(f"method must be 'auto', 'direct' or 'binned', not {method!r}.")
    can_bin = kernel_named(kernel).transform is not None
    if method == "binned" and not can_bin:
        raise InputError(
            f"the {kernel} kernel has corners, which binning blurs; use method='direct'."
        )
    # Up to 512 scenarios the direct sum is cheap, and it is exact.
    if method == "direct" or not can_bin or (method == "auto" and scenarios <= 512):
        return 0
    nodes = 2048 if scenarios < 2**13 else 4096 if scenarios < 2**16 else 8192
    if not any(each is None or isinstance(each, jax.core.Tracer) for each in (grid, bandwidth)):
        grid, bandwidth = map(np.asarray, (grid, bandwidth))
        while nodes < 2**20 and _inner_spacing(grid, bandwidth, nodes) > WIDEST_SPACING * bandwidth:
            nodes *= 2
    return nodes


@full_precision
def estimate(
    gains: Array, probabilities: Array, grid: Array, bandwidth: Array, kernel: str, nodes: int
) -> Array:
    """The density on ``grid``: binned if ``nodes`` are enough for it, else direct."""
    if not nodes:
        return direct_sum(gains, probabilities, grid, bandwidth, kernel, DIRECT_BLOCK)
    return replace_if(
        ~(_inner_spacing(grid, bandwidth, nodes) <= WIDEST_SPACING * bandwidth),
        lambda: direct_sum(gains, probabilities, grid, bandwidth, kernel, FALLBACK_BLOCK),
        binned_sum(gains, probabilities, grid, bandwidth, kernel, nodes),
    )


def held_values(scenarios: int, points: int, nodes: int, *, grid_moves: bool) -> int:
    """About how many numbers a GPU holds for ``estimate`` and its gradient, on so many points."""
    # The direct sum's kernel values are fused away, unless the slopes in the grid need them too.
    block = FALLBACK_BLOCK if nodes else DIRECT_BLOCK
    kernel_values = min(scenarios * points, block) if grid_moves else 0
    return 10 * (scenarios + points + nodes) + kernel_values


def mass_below(
    values: Array, gains: Array, probabilities: Array, bandwidth: Array, kernel: str
) -> Array:
    """The CDF of the kernel estimate at each value, in batches that bound the memory."""

    def below(value: Array) -> Array:
        return probabilities @ kernel_named(kernel).cdf((value - gains) / bandwidth)

    return lax.map(below, values, batch_size=min(values.size, max(1, DIRECT_BLOCK // gains.size)))


def _checked_estimate(
    gains: Array, probabilities: Array | None, grid: Array, bandwidth: Any, kernel: str, nodes: int
) -> Array:
    """``estimate`` for a user's arguments, in the precision of the gains."""
    dtype = as_float(gains).dtype
    if probabilities is None:
        probabilities = jnp.full(gains.shape, 1 / gains.size, dtype)
    given = (gains, probabilities, grid, bandwidth)
    gains, weights, grid, bandwidth = (jnp.asarray(each, dtype) for each in given)
    if (gains.ndim, grid.ndim, bandwidth.ndim) != (1, 1, 0) or weights.shape != gains.shape:
        raise InputError(
            "kde needs gains and probabilities of one length, a flat grid and a single bandwidth, "
            f"but their shapes are {gains.shape}, {weights.shape}, {grid.shape}, {bandwidth.shape}."
        )
    return estimate(gains, weights, grid, bandwidth, kernel, nodes)


def _as_array(values: Any) -> Any:
    """Convert anything but an array, since converting one would cost as much as the estimate."""
    if values is None or isinstance(values, jax.Array | np.ndarray):
        return values
    return jnp.asarray(values) if isinstance(values, list | tuple) else np.asarray(values)


_compiled_estimate = jax.jit(_checked_estimate, static_argnames=("kernel", "nodes"))


def kde(
    gains: ArrayLike,
    grid: ArrayLike,
    bandwidth: ArrayLike,
    *,
    probabilities: ArrayLike | None = None,
    kernel: str = "gaussian",
    method: str = "auto",
) -> Array:
    """A weighted kernel density estimate, differentiable in all its arrays.

    At each point v of ``grid`` it is ``sum(probabilities * K((v - gains) / h)) / h``, for the
    kernel K.

    Args:
        gains: One gain for each scenario. Their dtype is that of the result.
        grid: Any points, evenly spaced or not. The estimate is not renormalised on them.
        bandwidth: h, the standard deviation of the kernel.
        probabilities: One for each scenario; equal by default.
        kernel: "gaussian", "triangular", "epanechnikov" or "rectangular".
        method: "direct" for the exact sum; "binned" for an FFT, which needs the Gaussian kernel and
            errs by at most 1e-5 of the peak; or "auto", which bins more than 512 scenarios.

    Returns:
        The density at each point of the grid.

    Raises:
        InputError: If the shapes do not fit, or there is no such kernel or method.

    Example:
        >>> round(float(kde(jnp.zeros(3), jnp.array([0.0]), 1.0)[0]), 4)
        0.3989
    """
    gains, grid, probabilities = map(_as_array, (gains, grid, probabilities))
    nodes = inner_nodes(np.size(gains), grid, bandwidth, kernel, method)
    # A user's kernel may read values that change, which a cached compilation would not see.
    checked = _checked_estimate if is_added_kernel(kernel) else _compiled_estimate
    return checked(gains, probabilities, grid, bandwidth, kernel, nodes)
