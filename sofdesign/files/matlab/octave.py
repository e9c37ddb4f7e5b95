"""Read the text format that Octave's save writes by default."""

import math
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy

from ..limits import Allowance, require_depth, require_sparse_shape
from ..text import quoted
from ..variables import Unusable, Variables, spelling

_START = re.compile(r"^[ \t]*[#%][ \t]*name:.*\s+[#%][ \t]*type:", re.MULTILINE | re.IGNORECASE)
_KEYWORD = re.compile(r"[#%]\s*(\w+)\s*:(.*)")
_NUMBER = re.compile(r"[-+]?(?:(?:\d++\.?\d*+|\.\d++)(?:e[-+]?\d++)?|inf|nan?)", re.IGNORECASE)
_DENSE = re.compile(r"(?:(?:float|bool|null|u?int\d+)[ _])?(?:matrix|scalar)|bool")
_CONTAINERS = ("scalar struct", "struct", "class", "cell")


@dataclass
class _Block:
    """The lines from one "# name:" to the next."""

    name: str
    line: int
    keywords: dict[str, str] = field(default_factory=dict)
    rows: list[tuple[int, list[str]]] = field(default_factory=list)

    @property
    def kind(self) -> str:
        return self.keywords.get("type", "").lower().removeprefix("global ")

    def count(self, keyword: str) -> int:
        if not self.keywords.get(keyword, "").isdecimal():
            raise self.damaged(f'"# {keyword}:" with a whole number is missing')
        return int(self.keywords[keyword])

    def shape(self) -> tuple[int, ...]:
        if "ndims" not in self.keywords:
            return self.count("rows"), self.count("columns")
        sizes = self.rows[0][1] if self.rows else []
        if len(sizes) != self.count("ndims") or not all(map(str.isdecimal, sizes)):
            raise self.damaged("its dimensions are missing")
        return tuple(map(int, sizes))

    def numbers(self, count: int, skip: int = 0) -> Any:
        values = []
        for line, words in self.rows[skip:]:
            for word in words:
                if not _NUMBER.fullmatch(word):
                    raise ValueError(f"line {line}: {quoted(word)} in {self.name} is not a number")
                values.append(math.nan if word.upper().endswith("NA") else float(word))
        if len(values) != count:
            raise self.damaged(f"its header calls for {count} numbers, and {len(values)} follow")
        return np.array(values)

    def damaged(self, cause: str) -> ValueError:
        return ValueError(f"line {self.line}: {self.name} is damaged: {cause}")


def is_octave(text: str) -> bool:
    """Tell a saved file from a script whose comments happen to give a name and a type."""
    start = _START.search(text)
    return bool(start and not re.search(r"^[ \t]*[\w.]++[ \t]*=[ \t]*\[", text, re.MULTILINE))


def read_octave(text: str, allowance: Allowance) -> Variables:
    pending = _blocks(text, allowance)[::-1]
    variables: Variables = {}
    while pending:
        block = pending[-1]
        if block.name in variables and spelling(block.name):
            raise ValueError(f"line {block.line}: {block.name} is saved twice; keep one")
        variables[block.name] = _value(pending, allowance, 0)
    return variables


def _blocks(text: str, allowance: Allowance) -> list[_Block]:
    blocks: list[_Block] = []
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        keyword = _KEYWORD.fullmatch(line)
        if keyword and keyword[1].lower() == "name":
            allowance.variable()
            blocks.append(_Block(keyword[2].strip(), number))
        elif blocks and keyword:
            blocks[-1].keywords.setdefault(keyword[1].lower(), keyword[2].strip())
        elif blocks and line and line[0] not in "#%":
            blocks[-1].rows.append((number, line.split()))
    return blocks


def _value(pending: list[_Block], allowance: Allowance, depth: int) -> Any:
    """Take the next block, and the blocks of its members."""
    require_depth(depth)
    block = pending.pop()
    if block.kind not in _CONTAINERS and not (block.kind == "function handle" and "length" in block.keywords):
        return _matrix(block, allowance) if allowance.wants(block.name) else Unusable(block.kind)
    members: Variables = {}
    for _ in range(math.prod(block.shape()) if block.kind == "cell" else block.count("length")):
        if not pending:
            raise block.damaged("the file ends inside it")
        name = pending[-1].name
        members[name] = _value(pending, allowance, depth + 1)
    return members if block.kind == "scalar struct" else Unusable({"class": "object"}.get(block.kind, block.kind))


def _matrix(block: _Block, allowance: Allowance) -> Any:
    kind = block.kind
    if kind in ("sparse matrix", "sparse bool matrix"):
        return _sparse(block)
    if kind in ("diagonal matrix", "float diagonal matrix"):
        allowance.entries(*(shape := (block.count("rows"), block.count("columns"))))
        matrix = np.zeros(shape)
        matrix[np.diag_indices(min(shape))] = block.numbers(min(shape))
        return matrix
    if kind == "permutation matrix":
        allowance.entries(size := block.count("size"), size)
        order = block.numbers(size)
        if not np.array_equal(np.sort(order), np.arange(1, size + 1)):
            raise block.damaged("it is not a permutation")
        matrix = np.eye(size)[order.astype(int) - 1]
        return matrix.T if block.keywords.get("orient") == "c" else matrix
    if kind in ("range", "double_range"):
        return _range(block, allowance)
    if not _DENSE.fullmatch(kind):
        return Unusable(kind or "untyped")
    if not kind.endswith("matrix"):
        return block.numbers(1).astype(bool if kind == "bool" else float)
    allowance.entries(*(shape_given := block.shape()))
    if "ndims" in block.keywords:
        return block.numbers(math.prod(shape_given), skip=1).reshape(shape_given, order="F")
    return block.numbers(math.prod(shape_given)).reshape(shape_given)


def _sparse(block: _Block) -> Any:
    require_sparse_shape(shape := block.shape())
    entries = block.numbers(3 * block.count("nnz")).reshape(-1, 3)
    places = entries[:, :2]
    if not ((places >= 1) & (places <= shape) & (places == places.round())).all():
        raise block.damaged("an entry lies outside the matrix")
    return scipy.sparse.coo_array((entries[:, 2], tuple(places.T.astype(int) - 1)), shape=shape)


def _range(block: _Block, allowance: Allowance) -> Any:
    base, limit, step = map(float, block.numbers(3))
    if not step or not math.isfinite(steps := (limit - base) / step):
        raise block.damaged("its range has no end")
    rounding = 3 * np.finfo(float).eps  # Octave's own allowance, by which 0:0.1:0.3 has four entries
    allowance.entries(count := max(math.floor(steps * (1 + rounding)) + 1, 0))
    return np.clip(base + step * np.arange(count), min(base, limit), max(base, limit))[None]
