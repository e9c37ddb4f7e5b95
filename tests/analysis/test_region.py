import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import sofdesign as sof


@given(st.integers(0, 10_000))
def test_discrete_region_is_the_image_of_the_continuous_one(seed):
    rng, region = np.random.default_rng(seed), sof.Region(0.5, 0.4, 12)
    s = rng.uniform(-15, 2, 200) + 1j * rng.uniform(-15, 15, 200)
    expected = (s.real <= -0.5) & (-s.real >= 0.4 * np.abs(s)) & (np.abs(s) <= 12)
    assert np.array_equal(region.contains(s), expected)
    assert np.array_equal(region.contains(np.exp(0.2 * s), dt=0.2), expected)
