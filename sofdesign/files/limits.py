"""Limits on a plant file. Each is far above real use, and is checked before the memory is taken."""

import math
from collections.abc import Callable

from ..plant.records import MOST_ROWS

MOST_BYTES = 1024**3  # of a binary file, on disk and inflated: twice the largest plant that MOST_ENTRIES allows
MOST_JSON_BYTES = 256 * 1024**2  # 3,000 dense states at full precision; parsing takes several times the memory
MOST_TEXT_BYTES = 32 * 1024**2  # 1,000 dense states at full precision; these formats are parsed in Python
MOST_ENTRIES = 64_000_000  # a dense A with nearly 8,000 states takes 512 MB; larger plants are sparse
MOST_DEPTH = 32  # a plant nests 4 deep and a saved design 6; Python's stack has room for ten times more
MOST_VARIABLES = 100_000  # a whole saved workspace has hundreds


class Allowance:
    """Count what one file asks for, so that many modest requests cannot add up to a huge one."""

    def __init__(self, wants: Callable[[str], object] = bool) -> None:
        self.wants = wants  # whether a variable of this name is worth reading
        self._entries = self._bytes = self._variables = 0

    def entries(self, *shape: int) -> None:
        require_shape(shape)
        self._entries += math.prod(shape)
        if self._entries > MOST_ENTRIES:
            raise ValueError(
                f"its matrices pass the limit of {MOST_ENTRIES:,} entries; save a large plant as sparse in a .mat file"
            )

    def inflate(self, size: int) -> None:
        self._bytes += size
        if self._bytes > MOST_BYTES:
            raise ValueError(f"it inflates beyond the limit of {MOST_BYTES // 1024**2} MB; save the plant alone")

    def variable(self) -> None:
        self._variables += 1
        if self._variables > MOST_VARIABLES:
            raise ValueError(f"it passes the limit of {MOST_VARIABLES:,} variables; save the plant alone")


def require_shape(shape: tuple[int, ...]) -> None:
    if any(size < 0 for size in shape):
        raise ValueError(f"a matrix has the impossible shape {shape}")
    if any(size > MOST_ENTRIES for size in shape):
        raise ValueError(f"a matrix of shape {shape} passes the limit of {MOST_ENTRIES:,} entries")


def require_sparse_shape(shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or not all(0 <= size <= MOST_ROWS for size in shape):
        raise ValueError(f"a sparse matrix has shape {shape}; the limit is {MOST_ROWS:,} rows and columns")


def require_depth(depth: int) -> None:
    if depth > MOST_DEPTH:
        raise ValueError(f"it nests deeper than the limit of {MOST_DEPTH} levels")


def require_size(size: int, most: int) -> None:
    if size > most:
        raise ValueError(f"it is larger than the limit of {most // 1024**2} MB for its format")
