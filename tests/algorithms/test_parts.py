"""A part behaves the same in every algorithm that takes it, and no option is dropped."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import operators as ops

from helpers import KEY, generation, sphere

PROBLEM = jaxde.Problem(sphere, -np.ones(6), 1)
TAKING_A_MUTATION = ["jDE", "jSO", "ODE", "L-SRTDE", "RDEx"]


def halved(gen, F):
    return gen.x / 2


class Unmoved(ops.Mutation):
    def __call__(self, gen, F):
        return gen.x


class Tagged(ops.Mutation):
    """Each member carries its own first coordinate, which its trials keep."""

    def init(self, gen):
        return gen.x[:, 0]

    def propose(self, gen, memory, F):
        return (gen.x * gen.rng.uniform(gen.x.shape, 0, 1.6)).at[:, 0].set(gen.x[:, 0]), ()

    def reorder(self, memory, order):
        return memory[order]


@pytest.mark.parametrize("mutation", [halved, Unmoved()])
@pytest.mark.parametrize("name", ["jSO", "L-SRTDE"])
def test_a_mutant_is_crossed_with_its_own_target(name, mutation):
    opt = jaxde.Optimizer(jaxde.algorithm(name, pop_size=20, mutation=mutation), PROBLEM, 200)
    state = opt.init(KEY)
    trials, members = opt.ask(state, KEY)[0], state.population
    assert ((trials == members) | (trials == members / 2)).all()


@pytest.mark.parametrize("name", ["jSO", "L-SRTDE"])
def test_what_a_mutation_keeps_per_member_follows_the_member(name):
    opt = jaxde.Optimizer(jaxde.algorithm(name, pop_size=20, mutation=Tagged()), PROBLEM, 400, padding=np.inf)
    state = opt.advance(opt.init(KEY), KEY, 200)
    np.testing.assert_array_equal(state.memory.mutation[state.active], state.population[state.active, 0])


@pytest.mark.parametrize("mutation", ["rand/1", halved, ops.DifferenceReuse(), ops.Neighbourhood()])
@pytest.mark.parametrize("name", TAKING_A_MUTATION)
def test_every_kind_of_mutation_is_taken(name, mutation):
    opt = jaxde.Optimizer(jaxde.algorithm(name, pop_size=20, mutation=mutation), PROBLEM, 200)
    state = jax.eval_shape(opt.init, KEY)
    assert jax.tree.structure(jax.eval_shape(opt.step, state, KEY)) == jax.tree.structure(state)


def test_parameters_follow_their_members_through_a_jump_to_opposites():
    algorithm = jaxde.ode(pop_size=20, control=ops.SelfAdaptive(random_start=True))
    opt = jaxde.Optimizer(algorithm, jaxde.Problem(lambda x: sphere(x - 0.5), -np.ones(6), 1), 200)
    before = opt.init(KEY)
    after = opt.step(before, KEY)

    def carried(state):
        control = state.memory[0].control
        return set(zip(np.abs(state.population[:, 0]).tolist(), control.F.tolist(), control.CR.tolist(), strict=True))

    assert (after.population != before.population).any()
    assert carried(after) <= carried(before)


@pytest.mark.parametrize("name", ["best", "order", "ranks", "size"])
def test_a_derived_value_may_be_read_first_inside_a_branch(name):
    def read(fitness):
        gen = generation(np.zeros(3), fitness)
        gen = gen.replace(population=gen.population.first(3))
        inside = jax.lax.cond(fitness[0] > 0, lambda: getattr(gen, name), lambda: 0 * getattr(gen, name))
        return inside, getattr(gen, name)

    expected = {"best": 1, "order": [1, 2, 0], "ranks": [2, 0, 1], "size": 3}[name]
    assert [value.tolist() for value in jax.jit(read)(jnp.array([3.0, 1, 2]))] == [expected] * 2


@pytest.mark.parametrize(
    ("name", "options", "dropped"),
    [
        ("ReJADE", {"strategy": "rand-to-pbest/1"}, "strategy"),
        ("JADE", {"p": 0.3, "mutation": "rand/1"}, "p"),
        ("OrSHADE", {"ordering": "ord_best", "p": 0.3}, "p"),
        ("DE/best/1/bin", {"mutation": halved}, "strategy"),
        ("DE/rand/1", {"CR": 0.3}, "CR"),
        ("DE", {"dither_each": True}, "dither_each"),
        ("TDE", {"F": 0.3, "control": ops.SelfAdaptive()}, "F"),
        ("jDE", {"archive": True}, "archive"),
        ("L-SHADE", {"archive_rate": 2, "archive": False}, "archive_rate"),
    ],
)
def test_an_option_that_would_be_dropped_is_refused(name, options, dropped):
    with pytest.raises(ValueError, match=f"^{dropped}\\b"):
        jaxde.algorithm(name, **options)


def test_a_default_may_give_way_to_a_part():
    assert isinstance(jaxde.algorithm("SHADE1", mutation="rand/1").mutation, ops.Rand)
    assert isinstance(jaxde.trigonometric_de(control=ops.SelfAdaptive()).control, ops.SelfAdaptive)


FACTORIES = [
    found
    for found in vars(jaxde).values()
    if inspect.isfunction(found) and ".algorithms." in found.__module__ and "hybrids" not in found.__module__
]
PARTS = {"mutation": ops.CurrentToPBest(p=0.77), "control": ops.TwoRanges(), "eigenvector": None, "archive": False}
OTHER_WORDS = {"rand/1/bin": "best/1/bin", "current-to-pbest/1": "rand-to-pbest/1", "ord_pbest": "ord_best"}


@pytest.mark.parametrize("factory", FACTORIES, ids=lambda factory: factory.__name__)
@pytest.mark.parametrize("part", PARTS)
def test_every_option_beside_every_part_is_used_or_refused(factory, part):
    for name, parameter in inspect.signature(factory).parameters.items():
        default = parameter.default
        if default is parameter.empty or callable(default) or name == "exclude_best":  # rand/1 has no best member
            continue
        numeric = isinstance(default, int | float)
        other = (not default if isinstance(default, bool) else default * 2) if numeric else OTHER_WORDS.get(default, 1)
        try:
            changed = factory(**{name: other, part: PARTS[part]})
        except ValueError:
            continue
        assert repr(changed) != repr(factory(**{part: PARTS[part]})), name
