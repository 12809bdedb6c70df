import jax
import numpy as np
import pytest

import jaxde

from helpers import KEY

OPTIONS = {"key": KEY, "algorithm": jaxde.de(pop_size=20), "budget": 2000}


def hill(x, top=3.0):
    return top - ((x - 1) ** 2).sum()


@pytest.mark.parametrize("host", [True, pytest.param(False, marks=pytest.mark.exhaustive)])
def test_everything_has_the_users_sign(host):
    options = OPTIONS | {"host": host, "history_at": [1, 30, 2000]}
    seen = []
    up = jaxde.maximize(hill, [-5, -5], 5, target=2.99, callback=seen.append, **options)
    down = jaxde.minimize(lambda x: -hill(x), [-5, -5], 5, target=-2.99, **options)
    assert up.status == jaxde.Status.TARGET and up.fun == -down.fun >= 2.99 and up.nfev == down.nfev
    assert np.array_equal(up.history, -down.history)
    assert seen[-1].best_fitness == seen[-1].fitness.max() == up.fun
    assert jaxde.maximize(hill, [-5, -5], 5, stop=lambda state: state.best_fitness >= 2.99, **options).fun == up.fun
    assert jaxde.maximize(hill, [-5, -5], 5, state=up, **options).fun == pytest.approx(3)
    with pytest.raises(ValueError, match="goal was 'maximize'"):
        jaxde.minimize(hill, [-5, -5], 5, state=up, **options)


@pytest.mark.exhaustive
@pytest.mark.parametrize("implicit", [False, True])
def test_the_derivative_has_the_users_sign(implicit):
    def top(top):
        return jaxde.maximize(hill, [-5, -5], 5, args=(top,), implicit=implicit, polish=True, **OPTIONS).fun

    assert jax.value_and_grad(top)(3.0) == pytest.approx((3, 1))
