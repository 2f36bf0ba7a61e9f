import numpy as np
import pytest
from helpers import assert_rate
from numpy.testing import assert_allclose

from qinact.simulation import inactivity_quantile, weibull_trial


def test_true_medians_are_the_papers():
    assert_allclose(
        inactivity_quantile([15, 14, 13, 12]), [10.838, 9.838, 8.841, 7.847], atol=5e-4
    )


@pytest.mark.parametrize("share", [0.01, 0.3, 0.9])
def test_the_censored_share_is_as_requested(share):
    trial = weibull_trial(50_000, beta=-1.18, censored_share=share, eta=1.5, rng=0)
    assert_rate(1 - trial["status"], share)


def test_true_quantiles_match_simulated_times():
    trial = weibull_trial(50_000, beta=-0.82, censored_share=0, rng=0)
    lost = 7 - trial.query("group == 1 and time <= 7")["time"]
    assert_rate(lost <= inactivity_quantile(7, 0.3, group=1, beta=-0.82), 0.3)


@pytest.mark.parametrize(
    "options", [{"n_per_group": 0}, {"censored_share": 20}, {"rho": 0}, {"beta": np.nan}]
)
def test_bad_settings_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        weibull_trial(**{"n_per_group": 10, **options})
