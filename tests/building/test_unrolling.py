"""Users' formulas mean the same when they are written out element by element."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mjp_jax._build.programs.unrolling import unrolled

ORDERS = np.array([[1, 0, 0], [1, 1, 0], [0, 2, 1], [0, 0, 0]])
CONSTANTS = np.array([0.5, 0.25, 2.0, 3.0], np.float32)

FORMULAS = {
    "scaled": lambda x: CONSTANTS * jnp.array([x[0], x[0] * x[1], x[-1], 1]),
    "mass action": lambda x: CONSTANTS * jnp.prod(x**ORDERS, 1),
    "reversed and strided": lambda x: jnp.concatenate([x[::-1], x[::2]]) / 2,
    "summed across": lambda x: (ORDERS * x).sum(0) + (x[:, None] * x).sum((0, 1)) * 1.0,
    "looked up": lambda x: jnp.asarray(CONSTANTS)[x[0]] * jnp.where(x > 2, jnp.sqrt(x), ORDERS[1:] @ x),
    "a density": lambda x: jax.scipy.stats.poisson.logpmf(jnp.array([1, 4]), x[1:] + 0.5).sum(),
    "constant": lambda x: jnp.ones(2),
    "empty": lambda x: x[3:].sum() + 1.0 * x,
    "long": lambda x: (jnp.arange(100.0) * x[1]).sum() * x,
}


@pytest.mark.parametrize("formula", FORMULAS.values(), ids=FORMULAS)
def test_values_are_the_same(formula):
    counts = np.array([[3, 5, 2], [0, 1, 7]], np.int32)
    found, expected = jax.jit(jax.vmap(lambda x: (unrolled(formula, x), formula(x))))(counts)
    assert found.dtype == expected.dtype
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_gradients_pass_through():
    gradient = jax.grad(lambda rates: unrolled(lambda x: rates * x[:2] * x[2], jnp.array([3, 5, 2])).sum())(jnp.ones(2))
    np.testing.assert_array_equal(gradient, [6, 10])
