"""Find the shares among the parameters of an optax optimizer."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxpo.errors import InputError, listing, warn

# The keys that mark a parameter as the shares, in order of precedence.
NAMES = ("shares", "weights")


def fast_parameters(params: Any) -> Any:
    """The parameters at which gradients are taken: under lookahead, the fast copy."""
    return params.fast if isinstance(params, optax.LookaheadParams) else params


def parameters_for(optimizer: Any, shares: Array) -> Any:
    """The shares in the form that an optimizer takes: lookahead has a fast and a slow copy."""
    pair = optax.LookaheadParams.init_synced(shares)

    def looks_ahead(state: Any) -> bool:
        return isinstance(state, optax.LookaheadState)

    try:
        state = jax.eval_shape(optimizer.init, pair)
    except (AttributeError, TypeError, ValueError):  # it takes nothing but an array
        return shares
    return pair if any(map(looks_ahead, jax.tree.leaves(state, is_leaf=looks_ahead))) else shares


def paths_of_shares(params: Any, assets: int) -> tuple[list[Any], bool]:
    """The paths of the leaves that hold shares, and whether a key in ``NAMES`` marks them."""
    if params is None:
        raise InputError("this transform needs the shares: call update(grads, state, params).")
    leaves = jax.tree.leaves_with_path(params)
    fitting = [path for path, leaf in leaves if jnp.shape(leaf) == (assets,)]
    if not fitting:
        raise InputError(
            f"the polytope has {assets} assets, but the parameters have the shapes "
            f"{listing([str(jnp.shape(leaf)) for _, leaf in leaves])}."
        )
    for name in NAMES:
        named = [path for path in fitting if name in map(key_of, path)]
        if named:
            return named, True
    return fitting, False


def key_of(key: Any) -> Any:
    """The key of a mapping, or the name of a field."""
    return getattr(key, "key", getattr(key, "name", None))


def warn_if_unclear(params: Any, assets: int) -> None:
    """Warn if several parameters could be the shares."""
    if not jax.tree.leaves(params):  # optax.tree.map_params calls init with an empty placeholder
        return
    paths, named = paths_of_shares(fast_parameters(params), assets)
    if len(paths) > 1 and not named:
        warn(
            f"the parameters {listing([jax.tree_util.keystr(path) for path in paths])} all have "
            f"one entry for each asset, so all are kept feasible. Put the shares under the key "
            f"{NAMES[0]!r} to leave the others alone."
        )


def within_mask(extras: dict[str, Any], params: Any) -> dict[str, Any]:
    """Fit the extra arguments of an update to parameters that optax has masked, but not them.

    Returns:
        The arguments with ``grad`` masked alike, and without ``value_fn``, which needs the
        parameters that the mask hides.
    """

    def is_masked(node: Any) -> bool:
        return isinstance(node, optax.MaskedNode)

    def mask(own: Any, gradient: Any) -> Any:
        return own if is_masked(own) else gradient

    if not any(map(is_masked, jax.tree.leaves(params, is_leaf=is_masked))):
        return extras
    extras = {name: value for name, value in extras.items() if name != "value_fn"}
    if extras.get("grad") is None:
        return extras
    fast = fast_parameters(params)
    return extras | {"grad": jax.tree.map(mask, fast, extras["grad"], is_leaf=is_masked)}


def map_shares(function: Callable[..., Array], params: Any, *trees: Any, assets: int) -> Any:
    """Copy the first tree, with ``function(shares, *leaves)`` wherever ``params`` has shares."""
    paths, _ = paths_of_shares(params, assets)

    def apply(path: Any, shares: Array, *leaves: Array) -> Array:
        if path not in paths:
            return leaves[0]
        shares = jnp.asarray(shares)
        return function(shares, *(jnp.asarray(leaf, shares.dtype) for leaf in leaves))

    return jax.tree.map_with_path(apply, params, *trees)
