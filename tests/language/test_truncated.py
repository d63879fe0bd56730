import math

import pytest
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from pfcomm import ModelError
from pfcomm.language.truncated import TruncatedNormal

CASES = [
    (0, 0.1, -0.01, 0.01),
    (1, 2, 0, math.inf),
    (0, 1, 8, 9),
    (0, 1, -math.inf, -8),
    (3, 1, -math.inf, math.inf),
]


def peer(loc, scale, low, high):
    return scipy.stats.truncnorm((low - loc) / scale, (high - loc) / scale, loc, scale)


@pytest.mark.parametrize("case", CASES, ids=str)
def test_draws_follow_scipy_in_single_precision(case):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        draws = TruncatedNormal(*case).expand([50]).sample([100])
    assert draws.shape == (100, 50)
    assert scipy.stats.kstest(draws.flatten().double(), peer(*case).cdf).pvalue > 1e-3


@given(
    st.floats(-5, 5), st.floats(0.1, 10), st.floats(-5, 5), st.floats(0.01, 10) | st.just(math.inf)
)
def test_density_and_mean_equal_scipy(loc, scale, low, width):
    case = loc, scale, low, low + width
    law = TruncatedNormal(*torch.tensor(case, dtype=torch.float64), validate_args=False)
    values = low + torch.tensor([-0.1, 0.001, 0.009, 11], dtype=torch.float64)
    assert_close(law.log_prob(values), torch.as_tensor(peer(*case).logpdf(values)))
    assert float(law.mean) == pytest.approx(peer(*case).mean(), abs=1e-6)


def test_an_empty_interval_is_refused():
    with pytest.raises(ModelError, match="low < high"):
        TruncatedNormal(0, 1, 2, 2, validate_args=True)
