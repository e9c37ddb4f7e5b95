import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from sofdesign.formulations.hermite import hermite_form


@given(st.integers(0, 10_000))
def test_hermite_matrix_counts_the_stable_roots(seed):
    roots = np.linalg.eigvals(np.random.default_rng(seed).standard_normal((5, 5)) - 0.7 * np.eye(5))
    H = hermite_form(np.poly(roots).real[None, ::-1])[0, 0]
    assert (np.linalg.eigvalsh(H) > 0).sum() == (roots.real < 0).sum()
