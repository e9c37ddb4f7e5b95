"""Join blocks of one order, so that many small ones cost little more than one."""

import numpy as np

from .._base import Array
from .blocks import FactoredInequality, MatrixInequality
from .problem import QMIProblem

# Handling one more object in a Newton step takes about as long as this many floating-point operations.
OVERHEAD = 1e6


class Stack(MatrixInequality):
    """Blocks of one shape, along one more axis just before the two of the matrix."""

    def __init__(self, blocks: list[MatrixInequality]) -> None:
        self.constant = np.array([block.constant for block in blocks])
        self._count = blocks[0]._count
        self.linear = np.stack([block.linear for block in blocks], axis=1)
        self.quadratic = np.stack([block.quadratic for block in blocks], axis=2)


def stacked(problem: QMIProblem) -> tuple[QMIProblem, list[list[int]]]:
    """Return the problem with its blocks stacked where that saves time, and the blocks that each new one holds."""
    kinds: dict[tuple[int, ...], list[int]] = {}
    for i, block in enumerate(problem.blocks):
        alone = isinstance(block, FactoredInequality) or block._parts  # it has a lifting or a structure of its own
        kinds.setdefault((i,) if alone else (len(block.constant), len(block.quadratic)), []).append(i)
    groups = [group for kind in kinds.values() for group in ([kind] if _pays(problem, kind) else [[i] for i in kind])]
    blocks = tuple(
        Stack([problem.blocks[i] for i in group]) if len(group) > 1 else problem.blocks[group[0]] for group in groups
    )
    return problem._replace(blocks=blocks), groups


def unstacked(multipliers: list[Array], groups: list[list[int]]) -> list[Array]:
    """Return one multiplier for each of the original blocks, and then the others as they are."""
    stacks = (z.reshape(-1, *z.shape[-2:]) for z in multipliers[: len(groups)])
    own = {i: z for group, stack in zip(groups, stacks, strict=True) for i, z in zip(group, stack, strict=True)}
    return [own[i] for i in sorted(own)] + multipliers[len(groups) :]


def _pays(problem: QMIProblem, members: list[int]) -> bool:
    """A stack treats each of its blocks as if it held all their variables."""
    if len(members) == 1:
        return True
    first = problem.blocks[members[0]]
    used = np.array([problem.blocks[i].linear for i in members]).any(axis=(2, 3))
    lifted = len(first.quadratic) ** 2 / 2
    together, apart = (used.any(axis=0).sum() + lifted) ** 2, np.mean((used.sum(axis=1) + lifted) ** 2)
    return bool(first.constant.size * (together - apart) <= OVERHEAD)
