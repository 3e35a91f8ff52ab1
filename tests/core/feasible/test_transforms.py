"""One contract for every transform."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxpo
from benchmarks.reference import Case
from jaxpo import core
from tests.support import grouped


def after_sgd(learning_rate, polytope):
    return optax.chain(optax.sgd(learning_rate), core.keep_feasible(polytope))


def lenient(function):
    """optax's schedules and optimizers mix dtypes, which strict promotion would refuse."""

    def call(*arguments, **options):
        with jax.numpy_dtype_promotion("standard"):
            return function(*arguments, **options)

    return call


CASE = grouped()
GOAL = np.array([0.9, -0.3, 0.4, 0.1, 0.0, 0.2, -0.2, 0.1])
START = np.array([0.1, 0.1, 0.1, 0.1, 0.1, 0.2, 0.2, 0.1])
pytestmark = pytest.mark.usefixtures("x64")
every_transform = pytest.mark.parametrize(
    "make", [core.projected_gradient, core.adaptive_projected_gradient, after_sgd]
)


@pytest.fixture
def polytope(x64):
    return CASE.problem().polytope()


def descend(transform, start, steps=80):
    def step(carry, _):
        shares, state = carry
        update, state = transform.update(shares - GOAL.astype(shares.dtype), state, shares)
        return (optax.apply_updates(shares, update), state), shares

    return jax.lax.scan(step, (start, transform.init(start)), length=steps)[1]


@every_transform
def test_under_jit_scan_and_vmap_it_stays_feasible_and_finds_the_minimum(make, polytope):
    starts = jnp.stack([START, core.project(-GOAL, polytope)])
    paths = jax.jit(jax.vmap(lambda start: descend(make(0.5, polytope), start)))(starts)
    assert max(CASE.violation(shares) for shares in paths.reshape(-1, 8)) < 1e-12
    np.testing.assert_allclose(paths[:, -1], [core.project(GOAL, polytope)] * 2, atol=1e-9)


@every_transform
def test_chains_schedules_and_takes_extra_arguments(make, polytope):
    def first_update(transform, **extras):
        return transform.update(START - GOAL, transform.init(START), START, **extras)

    plain, _ = first_update(make(0.01, polytope))
    assert np.abs(plain).max() > 1e-3
    np.testing.assert_allclose(
        first_update(optax.chain(optax.scale(0.5), make(0.02, polytope)), value=1.0)[0],
        plain,
        atol=1e-15,
    )
    scheduled = make(lenient(optax.piecewise_constant_schedule(0.01, {1: 0.0})), polytope)
    update, state = first_update(scheduled)
    np.testing.assert_allclose(update, plain, atol=1e-9)
    np.testing.assert_allclose(scheduled.update(START - GOAL, state, START)[0], 0, atol=1e-15)

    injected = optax.inject_hyperparams(make)(learning_rate=1.0, polytope=polytope)
    state = injected.init(START)
    state.hyperparams["learning_rate"] = jnp.asarray(0.01)
    np.testing.assert_allclose(injected.update(START - GOAL, state, START)[0], plain, atol=1e-15)


@every_transform
def test_keeps_single_precision_and_needs_the_shares(make, polytope):
    transform = make(0.5, polytope)
    path = descend(transform, jnp.asarray(START, jnp.float32))
    chex.assert_type(path, np.float32)
    np.testing.assert_allclose(path[-1], core.project(GOAL, polytope), atol=1e-5)
    with pytest.raises(jaxpo.InputError, match="params"):
        transform.update(START, transform.init(START))


def test_the_adaptive_step_is_the_papers_projector_but_lands_on_bounds_and_releases():
    transform = core.adaptive_projected_gradient(1.0, Case(np.zeros((2, 3))).problem().polytope())

    def moved(shares, gradient):
        shares = np.array(shares)
        return shares + transform.update(np.array(gradient), transform.init(shares), shares)[0]

    basis = np.linalg.qr(np.array([[1.0, 1, 1], [0, 0, 1]]).T)[0]
    gradient = np.array([0.1, -0.1, 0.5])
    np.testing.assert_allclose(
        moved([0.5, 0.5, 0], gradient),
        [0.5, 0.5, 0] - (np.eye(3) - basis @ basis.T) @ gradient,
        atol=1e-15,
    )
    np.testing.assert_allclose(moved([0.5, 0.4, 0.1], [-1.0, 0, 1]), [0.6, 0.4, 0], atol=1e-15)
    np.testing.assert_allclose(moved([0.5, 0.5, 0], [0.1, 0.1, -0.2]), [0.4, 0.4, 0.2], atol=1e-15)


def loss(shares):
    """Least at the projection of GOAL. The common slope is what hides that from Adam."""
    return jnp.sum((shares - GOAL) ** 2) / 2 + 30 * jnp.sum(shares)


DECAYING = optax.exponential_decay(0.03, 100, 0.3)


@pytest.mark.parametrize("form", ["around", "after"])
@pytest.mark.parametrize(
    "optimizer",
    [optax.adam(DECAYING), optax.rmsprop(DECAYING), optax.sgd(0.1, 0.9), optax.lbfgs()],
    ids=["adam", "rmsprop", "momentum", "lbfgs"],
)
def test_optimizers_that_rescale_the_gradient_find_the_minimum(optimizer, form):
    polytope = Case(np.zeros((2, 8)), upper=0.35).problem().polytope()
    optimizer = optax.GradientTransformationExtraArgs(optimizer.init, lenient(optimizer.update))
    transform = {
        "around": core.keep_feasible(polytope, optimizer),
        "after": optax.chain(optimizer, core.keep_feasible(polytope)),
    }[form]

    def step(carry, _):
        shares, state = carry
        if searches := optax.tree.get(state, "value") is not None:
            value, gradient = optax.value_and_grad_from_state(loss)(shares, state=state)
        else:
            value, gradient = jax.value_and_grad(loss)(shares)
        extras = {"value": value, "value_fn": loss} if searches else {}
        update, state = transform.update(gradient, state, shares, grad=gradient, **extras)
        return (shares + update, state), None

    (end, _), _ = jax.lax.scan(step, (START, transform.init(START)), length=600)
    np.testing.assert_allclose(end, [0.35, 0, 0.35, 0.2 / 3, 0, 0.5 / 3, 0, 0.2 / 3], atol=1e-3)


@pytest.mark.parametrize(
    "make",
    [
        core.projected_gradient,
        core.adaptive_projected_gradient,
        after_sgd,
        lambda rate, polytope: core.keep_feasible(polytope, optax.sgd(rate)),
    ],
)
def test_other_parameters_are_left_alone(make):
    transform = make(0.01, Case(np.zeros((2, 8))).problem().polytope())
    for params in (
        {"shares": START, "other": START},
        {"weights": START, "other": START},
        {"mix": START, "other": np.ones((2, 3))},
    ):
        slopes = jax.tree.map(np.ones_like, params)
        updates, _ = transform.update(slopes, transform.init(params), params, grad=slopes)
        chex.assert_trees_all_equal_shapes_and_dtypes(updates, params)
        np.testing.assert_allclose(updates.pop("other"), -0.01)
        np.testing.assert_allclose(*updates.values(), 0, atol=1e-12)
    with pytest.warns(jaxpo.JaxpoWarning, match="all are kept feasible"):
        transform.init([START, START])
    with pytest.raises(jaxpo.InputError, match="8 assets"):
        transform.init(START[:3])


def adam_inside(polytope):
    return core.keep_feasible(polytope, optax.adam(0.1))


def adam_before(polytope):
    return optax.chain(optax.adam(0.1), core.keep_feasible(polytope))


OWN = [adam_inside, adam_before, lambda polytope: core.projected_gradient(0.1, polytope)]


@pytest.mark.parametrize("make", OWN)
@pytest.mark.parametrize("is_partition", [False, True])
def test_under_a_mask_the_shares_move_as_they_do_alone(polytope, make, is_partition):
    """The other parameter has the shape of the shares, and must not be taken for them."""

    @lenient
    def step(optimizer, params, slopes, **extras):
        return optimizer.update(slopes, optimizer.init(params), params, grad=slopes, **extras)[0]

    params, slopes = {"w": jnp.array(START), "b": jnp.ones(8)}, {"w": START - GOAL, "b": GOAL}
    masked = optax.masked(make(polytope), {"w": True, "b": False})
    if is_partition:
        masked = optax.partition({0: make(polytope), 1: optax.scale(1.0)}, {"w": 0, "b": 1})
    found = step(masked, params, slopes, value_fn=lambda params: params["w"] @ params["b"])
    np.testing.assert_allclose(
        found["w"], step(make(polytope), params["w"], slopes["w"]), atol=1e-14
    )
    np.testing.assert_array_equal(found["b"], GOAL)


@pytest.mark.parametrize("make", OWN[:2])
def test_optax_can_map_over_the_parameters_in_a_state(polytope, make):
    optimizer = make(polytope)
    mapped = optax.tree.map_params(optimizer, jnp.ones_like, optimizer.init(jnp.array(START)))
    np.testing.assert_array_equal([optax.tree.get(mapped, x) for x in ("mu", "gradient")], 1)
