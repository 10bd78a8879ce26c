import math

import numpy as np
import pytest
from scipy import stats

from mgljax.results._effects import chi_squared_tail


@pytest.mark.parametrize("df", [1, 2, 3.0, 4, 7, 30, 99, 100, 2.5])
def test_the_chi_squared_tail_is_scipys(df):
    statistics = [0.0, 1e-300, 1e-8, 0.3, 2.0, df, 50.0, 700.0, 1e5, math.inf, math.nan]
    tails = [chi_squared_tail(statistic, df) for statistic in statistics]
    np.testing.assert_allclose(tails, stats.chi2.sf(statistics, df), rtol=1e-12)
