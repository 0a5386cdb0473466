"""An ask/tell object whose numbers would be frozen by tracing is refused."""

import functools
import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxorpd
from jaxorpd import InputError, Notice
from wolves import GreyWolf

pytestmark = pytest.mark.filterwarnings("error::jaxorpd.Notice")
LEGACY = np.random  # the global generator, which users draw from
SPHERE = jaxorpd.FunctionProblem(
    [jaxorpd.Control(name, -1.0, 3.0) for name in "abc"], {"f": lambda x: (x**2).sum(axis=1)}
)


class Walk:
    def __init__(self, noise):
        self.noise, self.count = noise, 0
        self.rng, self.own, self.key = np.random.default_rng(0), random.Random(0), jax.random.key(0)

    def init(self, key, population, controls):
        return jax.random.uniform(key, (population, controls))

    def ask(self, key, x):
        return x + 0.1 * jax.random.normal(key, x.shape) * self.noise(self, x)

    def tell(self, state, x, cost):
        return jnp.broadcast_to(x[cost.argmin()], x.shape)


def solve(algorithm, **options):
    return jaxorpd.solve(SPHERE, algorithm, population=8, iterations=40, **options)


def split_own_key(walk, x):
    walk.key, key = jax.random.split(walk.key)
    return jax.random.uniform(key)


def count(walk, x):
    walk.count += 1
    return 1 / walk.count


@jax.jit
def jitted(x):
    return x * LEGACY.rand()


FROZEN = {
    "global": lambda walk, x: LEGACY.rand(*x.shape),
    "rare branch": lambda walk, x: 2.0 if LEGACY.rand() < 1e-9 else 1.0,
    "generator": lambda walk, x: 2.0 if walk.rng.random() < 1e-9 else 1.0,
    "fresh generator": lambda walk, x: 2.0 if np.random.default_rng().random() < 1e-9 else 1.0,
    "python": lambda walk, x: 2.0 if random.random() < 1e-9 else 1.0,
    "python's own": lambda walk, x: walk.own.choice([1.0, 1.0]),
    "seeded each time": lambda walk, x: LEGACY.seed(1) or LEGACY.rand(),
    "scipy": lambda walk, x: stats.levy.rvs(),
    "key from numpy": lambda walk, x: jax.random.uniform(jax.random.key(LEGACY.randint(2))),
    "own key": split_own_key,
    "counter": count,
    "jitted": lambda walk, x: jitted(x),
    "numpy on a tracer": lambda walk, x: np.sin(x),
    "if on a tracer": lambda walk, x: 1.0 if x[0, 0] > 0.5 else 2.0,
    "assignment": lambda walk, x: x.__setitem__(0, 1.0),
}


@pytest.mark.parametrize("noise", FROZEN.values(), ids=FROZEN)
def test_it_is_refused_with_both_remedies(noise):
    with pytest.raises(InputError, match=r"draw from `key`.*plain function"):
        solve(Walk(noise))


def test_it_is_refused_in_tell_too():
    class InTell(Walk):
        def tell(self, state, x, cost):
            return x[LEGACY.permutation(len(x))]

    with pytest.raises(InputError, match="every iteration would reuse"):
        solve(InTell(lambda walk, x: 1.0))


def test_numpy_constants_and_idle_generators_are_accepted():
    assert solve(Walk(lambda walk, x: np.linspace(0.5, 1, 3))).best.objectives["f"] < 0.05


FIXED = {
    "key": lambda walk, x: jax.random.normal(walk.key, x.shape),
    "seed": lambda walk, x: np.random.default_rng(0).normal(size=x.shape),
}


@pytest.mark.parametrize("noise", FIXED.values(), ids=FIXED)
def test_a_fixed_seed_is_refused_if_it_is_the_only_one_and_else_gets_a_notice(noise):
    class Fixed(Walk):
        def ask(self, key, x):
            return x + self.noise(self, x)

    with pytest.raises(InputError, match="every iteration would reuse"):
        solve(Fixed(noise))
    with pytest.warns(Notice, match="draws from a fixed seed"):  # it may be meant as a constant
        solve(Walk(noise))


def test_a_start_that_is_drawn_with_numpy_follows_the_seed():
    class Still(Walk):
        @functools.partial(jax.jit, static_argnums=(0, 2, 3))
        def init(self, key, population, controls):
            return LEGACY.rand(population, controls)

    with pytest.warns(Notice, match="traced again for each seed"):
        found = [solve(Still(lambda walk, x: 0.0), seed=seed).best.controls for seed in (1, 1, 2)]
    assert found[0] == found[1] != found[2]


def test_a_class_takes_parameters_and_its_init_the_iterations():
    of_class, of_object = solve(GreyWolf, settings={"reach": 1.5}), solve(GreyWolf(1.5))
    assert of_class.best.controls == of_object.best.controls != solve(GreyWolf).best.controls
    assert of_class.best.objectives["f"] < 1e-2
    assert of_class.settings["reach"] == of_object.settings["reach"] == 1.5
    with pytest.raises(InputError, match="pass the algorithm's class"):
        solve(GreyWolf(), settings={"reach": 1})


def test_a_counter_is_refused_if_it_matters_late_and_gets_a_notice_otherwise():
    with pytest.raises(InputError, match="keeps a value outside JAX"):
        solve(Walk(lambda walk, x: 1.0 if count(walk, x) > 1 / 30 else 0.1))
    with pytest.warns(Notice, match="changes self.count"):
        solve(Walk(lambda walk, x: 1.0 + 0 * count(walk, x)))


def test_init_and_ask_may_note_arrays_on_the_object():
    class Noting(Walk):
        def init(self, key, population, controls):
            self.ones = jnp.ones(controls)
            return super().init(key, population, controls)

        def ask(self, key, x):
            self.count = len(x)
            self.asked = super().ask(key, x)
            return self.asked

        def tell(self, state, x, cost):
            return super().tell(state, self.asked, cost)

    noted, plain = solve(Noting(lambda walk, x: walk.ones)), solve(Walk(lambda walk, x: 1.0))
    assert noted.best.controls == pytest.approx(plain.best.controls, abs=1e-12)


def test_a_state_whose_type_of_number_changes_is_explained():
    class Whole(Walk):
        def init(self, key, population, controls):
            return jnp.zeros((population, controls), int)

    with pytest.raises(InputError, match=r"types of number: int64\[8, 3\], not float64"):
        solve(Whole(lambda walk, x: 1.0))
