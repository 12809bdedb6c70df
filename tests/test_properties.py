"""Properties that hold for any input. The examples are drawn from a fixed seed."""

import csv
import io

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import jaxde
from jaxde import operators as ops
from jaxde.operators.repair import REPAIRS
from jaxde.study.planning import specs
from jaxde.study.storing.foreign import read_results

# Few shapes, since each is compiled. XLA flushes subnormal numbers to zero.
ROWS, DIM = 8, 3
numbers = st.floats(-1e9, 1e9, allow_subnormal=False).filter(lambda x: x == 0 or abs(x) > 1e-100)
values = numbers | st.sampled_from([np.nan, np.inf, -np.inf, 0.0, 1.0])
populations = arrays(float, (ROWS, DIM), elements=numbers)
rngs = st.integers(0, 2**32 - 1).map(lambda seed: ops.Rng(np.array([0, seed], np.uint32)))
bounds = arrays(float, (2, DIM), elements=numbers).map(lambda ends: np.sort(ends, axis=0))


@pytest.mark.parametrize("name", sorted(set(REPAIRS) - {"none"}))
@given(rng=rngs, points=populations, ends=bounds)
def test_a_repair_lands_in_the_box_and_moves_nothing_inside(name, rng, points, ends):
    lower, upper = ends
    repaired = np.asarray(REPAIRS[name](rng, points, np.clip(points, *ends), ops.Box(*ends, *ends)))
    rounding, inside = 1e-15 * np.abs(ends).max(axis=0), (lower <= points) & (points <= upper)
    assert ((lower - rounding <= repaired) & (repaired <= upper + rounding)).all()
    np.testing.assert_array_equal(repaired[inside], points[inside])


@pytest.mark.parametrize("crossover", [ops.binomial, ops.exponential])
@given(rng=rngs, CR=st.floats(0, 1, allow_subnormal=False))
def test_a_trial_has_at_least_one_coordinate_of_its_mutant(crossover, rng, CR):
    taken = np.asarray(crossover(rng, jnp.zeros((ROWS, DIM)), jnp.ones((ROWS, DIM)), CR)).sum(axis=1)
    assert set(taken) <= ({1} if CR == 0 else {DIM} if CR == 1 else {1, 2, 3})


@given(rng=rngs, size=st.integers(5, 2**30), avoided=arrays(np.int32, ROWS, elements=st.integers(0, 9)))
def test_donors_are_distinct_and_in_range(rng, size, avoided):
    drawn = np.array(ops.distinct_indices(rng, ROWS, [size] * 4, [jnp.asarray(avoided)]))
    assert 0 <= drawn.min() <= drawn.max() < size
    assert all(len(set(column)) == 5 for column in np.vstack([drawn, avoided]).T)


@given(fitness=arrays(float, ROWS, elements=values), other=arrays(float, ROWS, elements=values))
def test_order_and_selection_put_nan_last(fitness, other):
    targets, trials = (ops.Points(x=jnp.zeros((ROWS, 1)), fitness=jnp.asarray(each)) for each in (fitness, other))
    np.testing.assert_array_equal(targets.order(), np.argsort(fitness, kind="stable"))
    survivors, outcome = ops.select(targets, trials)
    np.testing.assert_array_equal(survivors.fitness, np.fmin(fitness, other))
    assert (np.isfinite(outcome.gain) & (outcome.gain >= 0)).all()


@pytest.mark.parametrize("mutation", [ops.Rand(), ops.CurrentToPBest(), ops.OrderedBest(), ops.QuasiReflection()])
@given(x=populations, shift=numbers, seed=st.integers(0, 99))
def test_mutants_move_with_the_population(mutation, x, shift, seed):
    np.testing.assert_allclose(mutants(mutation, x + shift, seed), mutants(mutation, x, seed) + shift, atol=1e-5)


@jax.jit
def mutants(mutation, x, seed):
    population = ops.Points(x=x, fitness=jnp.arange(ROWS, dtype=float))
    return mutation(ops.Generation(ops.Rng(jax.random.key(seed)), population, None), jnp.full((ROWS, 1), 0.7))


@given(
    ends=bounds, integers=arrays(bool, DIM), fractions=arrays(float, (ROWS, DIM), elements=st.sampled_from([0, 0.3, 1]))
)
def test_every_point_of_the_box_is_a_solution_within_the_bounds(ends, integers, fractions):
    lower, upper = ends
    if (integers & (np.ceil(lower) > upper)).any():
        with pytest.raises(ValueError, match="an integer between"):
            jaxde.Problem(sum, lower, upper, integrality=integers)
        return
    problem = jaxde.Problem(sum, lower, upper, integrality=integers)
    solutions = problem.layout.unflatten(np.asarray(problem.box.at(fractions)))
    assert ((lower <= solutions) & (solutions <= upper)).all()
    assert (solutions[:, integers] % 1 == 0).all()


options = st.dictionaries(
    st.from_regex(r"[a-oA-Z_][a-z_0-9]{0,6}", fullmatch=True),
    st.booleans()
    | st.none()
    | st.integers()
    | numbers
    | st.tuples(numbers, numbers)
    | st.sampled_from(["clip", "rand/1"]),
)


@given(options=options, space=st.sampled_from(["", " "]), case=st.sampled_from([str, str.lower]))
def test_options_are_read_as_they_are_written(options, space, case):
    assert (
        specs.parse_options(
            f",{space}".join(f"{name}{space}={space}{case(str(value))}" for name, value in options.items())
        )
        == options
    )


@given(text=st.text("JADE:pc=,.()[]0159e-U/ ", max_size=16))
def test_any_specification_is_an_algorithm_or_a_clear_error(text):
    try:
        assert isinstance(specs.parse_algorithm(f"JADE:{text}"), jaxde.Algorithm)
    except (ValueError, TypeError) as error:
        assert any(word in str(error) for word in ("=", "option", "module"))


@given(
    errors=st.lists(st.floats(1e-7, 1e30), min_size=1, max_size=5),
    label=st.from_regex(r'A[\w",;|=é]{0,6}', fullmatch=True).filter(str.isascii),
    separator=st.sampled_from(",;\t"),
    decimal=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    newline=st.sampled_from(["\n", "\r\n"]),
)
def test_a_table_is_read_as_it_was_written(tmp_path_factory, errors, label, separator, decimal, encoding, newline):
    text, file = io.StringIO(), tmp_path_factory.mktemp("table") / "other.csv"
    rows = [[label, 1, f"{error:.17e}".replace(".", decimal)] for error in errors]
    csv.writer(text, delimiter=separator, lineterminator=newline).writerows([["Algorithm", "function", "ERROR"], *rows])
    file.write_bytes(text.getvalue().encode(encoding))
    assert {place: list(found) for place, found in read_results(file, "cec2013", [2], None, None).items()} == {
        (label, 1, 2): errors
    }
