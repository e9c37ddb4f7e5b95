"""Number the free entries of CVXPY variables, and carry values to and from that vector."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._base import Array, real_array, require_memory

_UNSUPPORTED = ("boolean", "integer", "complex", "imag", "hermitian")
_SYMMETRIC = ("symmetric", "PSD", "NSD")
# A solve holds at least this many numbers for each entry of a symmetric variable.
FLOATS_PER_ENTRY = 1000


class Unknowns:
    """The scalar unknowns of every variable met so far."""

    def __init__(self) -> None:
        self.variables: list[Any] = []
        self.names: list[str] = []
        self._numbers: dict[int, Array] = {}

    def __len__(self) -> int:
        return len(self.names)

    def numbers(self, variable: Any) -> Array:
        """Return the unknown at each entry of a variable; -1 where its structure fixes a zero."""
        if variable.id not in self._numbers:
            for attribute in _UNSUPPORTED:
                if variable.attributes[attribute]:
                    raise ValueError(f"{variable.name()} is {attribute}; only real, continuous variables are supported")
            floats = variable.size * (FLOATS_PER_ENTRY if is_symmetric(variable) else variable.size)
            require_memory(floats, f"the variable {variable.name()}", "use fewer unknowns")
            numbers = np.full(variable.shape, -1)
            for index in _free_entries(variable):
                numbers[index] = len(self)
                self.names.append(variable.name() + (str(list(index)) if index else ""))
            if is_symmetric(variable):
                numbers = np.maximum(numbers, numbers.swapaxes(-1, -2))
            self._numbers[variable.id] = numbers
            self.variables.append(variable)
        return self._numbers[variable.id]

    def values(self, variables: list[Any]) -> Array:
        """Return the current values of these variables as a vector, with NaN wherever there is none."""
        x = np.full(len(self), np.nan)
        for variable in variables:
            if variable._value is not None:
                value = variable.value if variable.sparse_idx is None else variable.value_sparse
                numbers = self.numbers(variable)
                x[numbers[numbers >= 0]] = real_array(f"{variable.name()}.value", value)[numbers >= 0]
        return x

    def value(self, variable: Any, x: Array) -> Array:
        return np.asarray(np.append(x, 0.0)[self.numbers(variable)])


def is_symmetric(variable: Any) -> bool:
    return any(variable.attributes[attribute] for attribute in _SYMMETRIC)


def _free_entries(variable: Any) -> Iterator[tuple[int, ...]]:
    free = np.ones(variable.shape, dtype=bool)
    if variable.sparse_idx is not None:
        free[...] = False
        free[variable.sparse_idx] = True
    elif variable.attributes["diag"]:
        free &= np.eye(variable.shape[-1], dtype=bool)
    elif is_symmetric(variable):
        free = np.triu(free)
    return (index for index in np.ndindex(variable.shape) if free[index])
