import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxde import operators as ops

from helpers import assert_distributed, assert_follows, assert_rate, assert_same, generation, outcome, over_keys

USED = ops.Parameters(F=jnp.array([0.2, 0.8, 0.9]), CR=jnp.array([0.1, 0.5, 0.9]))


def crowd(dim=1):
    return generation(np.zeros((20_000, dim)))


def test_dither_is_one_F_per_generation():
    F = over_keys(lambda key: ops.Constant(F=(0.5, 1)).sample(generation(range(4), key=key), ()).F, 2000)
    assert (F[:, :1] == F).all()
    assert_follows(F[:, 0], stats.uniform(0.5, 0.5).cdf)
    assert_follows(ops.Constant(F=(0.5, 1), dither_each=True).sample(crowd(), ()).F, stats.uniform(0.5, 0.5).cdf)


def test_jitter_varies_by_coordinate():
    F = ops.Constant(F=0.5, jitter=0.2).sample(crowd(3), ()).F
    assert len(set(F[0].tolist())) == 3
    assert_follows(F, stats.uniform(0.45, 0.1).cdf)


def test_jde_redraws_independently():
    control, gen = ops.SelfAdaptive(tau_CR=0.3), crowd()
    F, CR, _ = control.sample(gen, control.init(gen))
    assert_distributed(2 * (F != 0.5) + (CR != 0.9), np.outer([0.9, 0.1], [0.7, 0.3]))
    assert_follows(F[F != 0.5], stats.uniform(0.1, 0.9).cdf)
    assert_follows(CR[CR != 0.9], stats.uniform.cdf)
    assert_follows(ops.SelfAdaptive(random_start=True).init(gen).F, stats.uniform(0.1, 0.9).cdf)


@pytest.mark.parametrize(("unconditional", "expected"), [(False, [0.2, 0.5, 0.5]), (True, [0.2, 0.8, 0.9])])
def test_jde_keeps_values_only_on_success(unconditional, expected):
    control, gen = ops.SelfAdaptive(unconditional=unconditional), generation(range(3))
    assert control.update(gen, control.init(gen), USED, outcome([1, 0, 0])).F.tolist() == expected


@pytest.mark.parametrize("host", [ops.SelfAdaptive(), ops.SuccessHistory()])
def test_per_dimension_F_on_any_host(host):
    control, gen = ops.PerDimensionF(host=host), crowd(3)
    used = control.sample(gen, control.init(gen))
    varied = np.asarray(used.F != 0.5)
    assert (varied == varied[:, :1]).all()
    assert_rate(varied[:, 0], 0.1)
    assert_follows(used.F[varied], stats.uniform(0.1, 0.9).cdf)
    assert control.update(gen, control.init(gen), used, outcome(np.ones(20_000))).CR.shape == host.init(gen).CR.shape


def test_cobide_is_bimodal_and_redraws_after_failure():
    control, gen = ops.Bimodal(), crowd()
    first = control.init(gen)
    low, high = stats.cauchy(0.1, 0.1), stats.cauchy(0.95, 0.1)
    assert_rate(first.CR == 0.1, (low.cdf(0) + high.cdf(0)) / 2)
    assert_rate(first.CR == 1, (low.sf(1) + high.sf(1)) / 2)
    assert_rate(
        first.F == 1, np.mean([law.sf(1) / law.sf(0) for law in (stats.cauchy(0.65, 0.1), stats.cauchy(1, 0.1))])
    )
    after = control.update(gen, first, first, outcome(np.arange(20_000) < 10))
    assert (after.F[:10] == first.F[:10]).all()
    assert (after.F[10:] != first.F[10:]).mean() > 0.8


def test_jade_sampling_and_update():
    control, gen = ops.RunningMeans(), generation(range(3))
    sampled = control.sample(crowd(), control.init(gen))
    assert_follows(sampled.CR, stats.norm(0.5, 0.1).cdf)
    assert_rate(sampled.F == 1, stats.cauchy(0.5, 0.1).sf(1) / stats.cauchy(0.5, 0.1).sf(0))
    memory = control.update(gen, control.init(gen), USED, outcome([1, 3, 0]))
    assert pytest.approx((0.45 + 0.1 * 0.68, 0.45 + 0.1 * 0.3)) == (memory.F, memory.CR)
    assert_same(control.update(gen, memory, USED, outcome([0, 0, 0])), memory)


@pytest.mark.parametrize("scale", [1, 1e-300, 5e307])
@pytest.mark.parametrize(("lehmer_CR", "CR"), [(False, 0.4), (True, 0.76 / 1.6)])
def test_shade_update(lehmer_CR, CR, scale):
    control, gen = ops.SuccessHistory(slots=2, lehmer_CR=lehmer_CR), generation(range(3))
    memory = control.update(gen, control.init(gen), USED, outcome([scale, 3 * scale, 0]))
    np.testing.assert_allclose([memory.F, memory.CR], [[1.96 / 2.6, 0.5], [CR, 0.5]])
    assert memory.position == 1
    assert_same(control.update(gen, memory, USED, outcome([0, 0, 0])), memory)
    assert control.update(gen, memory, USED, outcome([1, 0, 0])).position == 0


def test_shade_takes_both_means_from_one_slot():
    memory = ops.History(jnp.array([0.1, 0.9]), jnp.array([0.1, 0.9]), jnp.int32(0))
    F, CR, _ = ops.SuccessHistory(slots=2).sample(crowd(), memory)
    assert_rate(CR > 0.5, 0.5)
    assert np.median(F[CR < 0.5]) < 0.2 < 0.8 < np.median(F[CR > 0.5])


def test_lshade_terminal_value_is_permanent():
    control, gen = ops.SuccessHistory(slots=1, lehmer_CR=True), generation(range(3))
    memory = control.update(gen, control.init(gen), USED._replace(CR=jnp.zeros(3)), outcome([1, 1, 0]))
    assert not control.sample(crowd(), control.update(gen, memory, USED, outcome([1, 1, 1]))).CR.any()


def test_agde_learns_a_running_mean_of_shares():
    used = ops.TwoRanges().sample(crowd(), jnp.array(0.3))
    assert_rate(used.CR < 0.5, 0.3)
    assert_follows(used.CR[used.CR < 0.5], stats.uniform(0.05, 0.1).cdf)
    assert_follows(used.CR[used.CR > 0.5], stats.uniform(0.9, 0.1).cdf)
    used = USED._replace(notes=jnp.array([True, True, False]))
    q = ops.TwoRanges().update(generation(range(3), nit=3), jnp.array(0.6), used, outcome([1, 0, 1]))
    assert q == pytest.approx((3 * 0.6 + 0.5 / 1.5) / 4)
