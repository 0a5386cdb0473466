"""The quick sorts against NumPy's."""

import jax
import numpy as np
import pytest

from jaxorpd_kernels import sorting

AWKWARD = [0.0, -0.0, np.inf, -np.inf, 1.0, np.nextafter(1, 2), -1.0, -np.nextafter(1, 2), 1e30]


@pytest.mark.parametrize("plan", ["cpu", "gpu"], indirect=True)
@pytest.mark.parametrize("count", [1, 31, 32])
def test_places_and_searches_are_exact(count, plan):
    values = np.random.default_rng(count).choice(AWKWARD, count)
    rising, sought = np.sort(values), np.array(AWKWARD)

    @jax.jit
    def found(values, rising):
        searches = (sorting.count_below(rising, sought, or_equal) for or_equal in (False, True))
        return sorting.places(values), *searches

    expected = (
        rising.searchsorted(values),
        *(rising.searchsorted(sought, s) for s in ("left", "right")),
    )
    np.testing.assert_equal(jax.device_get(found(values, rising)), expected)


def test_keys_that_overflow_one_number_still_give_the_lexicographic_order():
    keys = np.random.default_rng(0).integers(2, size=(5, 100)) * (2**30 - 1)
    order = jax.jit(lambda keys: sorting.order_by(list(keys), [2**30] * 5))(keys)
    assert np.array_equal(order, np.lexsort(keys[::-1]))


def test_a_rough_order_is_exact_to_twelve_digits():
    generator = np.random.default_rng(0)
    values = generator.choice([-1, 1], 500) * (1 + 1e-12 * generator.integers(300, size=500))
    values[:6] = [np.inf, -np.inf, 0.0, -0.0, np.inf, 0.0]
    assert np.array_equal(jax.jit(sorting.rough_order)(values), values.argsort(kind="stable"))
