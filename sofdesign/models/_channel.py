"""The performance channel that the models share."""

from __future__ import annotations

import numpy as np
import scipy.sparse

from ..plant.plant import Matrix, Plant


def regulator(name: str, A: Matrix, B: Matrix, C: Matrix, *, load: Matrix, error: Matrix, effort: float) -> Plant:
    """Return a plant where w enters through `load`, and z is ``error @ x`` followed by ``effort * u``."""
    bare = Plant(A, B, C, B1=load, C1=error)
    stacked = scipy.sparse.vstack([scipy.sparse.csr_array(bare.C1), scipy.sparse.csr_array((bare.nu, bare.nx))])
    C1 = stacked if scipy.sparse.issparse(bare.A) else stacked.toarray()
    D12 = effort * np.eye(bare.nz + bare.nu, bare.nu, -bare.nz)
    return Plant(bare.A, bare.B, bare.C, B1=bare.B1, C1=C1, D12=D12, name=name)
