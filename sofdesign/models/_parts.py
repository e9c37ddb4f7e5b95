"""What the models share: checks on their physical parameters, and their performance channel."""

import math

import numpy as np
import scipy

from .._base import real_number
from ..plant.plant import Matrix, Plant


def positive(**values: float) -> None:
    for name, value in values.items():
        if not 0 < real_number(name, value) < math.inf:
            raise ValueError(f"{name} must be positive and finite, not {value}")


def not_negative(**values: float) -> None:
    for name, value in values.items():
        if not 0 <= real_number(name, value) < math.inf:
            raise ValueError(f"{name} must be zero or positive, and finite, not {value}")


def regulator(name: str, A: Matrix, B: Matrix, C: Matrix, *, load: Matrix, error: Matrix, effort: float) -> Plant:
    """Return a plant where w enters through `load`, and z is ``error @ x`` followed by ``effort * u``."""
    bare = Plant(A, B, C, B1=load, C1=error)
    stacked = scipy.sparse.vstack([scipy.sparse.csr_array(bare.C1), scipy.sparse.csr_array((bare.nu, bare.nx))])
    C1 = stacked if scipy.sparse.issparse(bare.A) else stacked.toarray()
    D12 = effort * np.eye(bare.nz + bare.nu, bare.nu, -bare.nz)
    return Plant(bare.A, bare.B, bare.C, B1=bare.B1, C1=C1, D12=D12, name=name)
