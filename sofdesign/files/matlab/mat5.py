"""Read MAT-files of level 5, which save -v6 and -v7 write, and of level 4.

scipy.io.loadmat trusts the type codes and sizes in a level 5 file: a damaged one can crash the interpreter, and a
small one can inflate without bound. So the few element types that a plant uses are read here.
"""

import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from ..limits import Allowance, require_depth, require_sparse_shape
from ..variables import Unusable, Variables

_HEADER_BYTES, _TAG_BYTES = 128, 8
_PEEK_BYTES = 1024  # hold a variable's class, shape and name, which has at most 63 characters
_MATRIX, _COMPRESSED = 14, 15  # element types
_NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_STRUCT, _OBJECT, _SPARSE, _OPAQUE = 2, 3, 5, 17  # array classes
_DENSE = range(6, 16)
_KINDS = {1: "cell", _STRUCT: "struct array", 4: "text", 16: "function"}
_COMPLEX, _LOGICAL = 0x800, 0x200  # array flags
_DAMAGED = "it is a damaged or incomplete .mat file"

_Element = tuple[int, memoryview]


def read_mat5(path: Path, allowance: Allowance) -> Variables:
    data = memoryview(path.read_bytes())
    reader = _Reader("<" if data[_HEADER_BYTES - 2] == ord("I") else ">", allowance)
    try:
        return reader.variables(data[_HEADER_BYTES:])
    except (struct.error, zlib.error, StopIteration, LookupError) as error:
        raise ValueError(_DAMAGED) from error


def read_mat4(path: Path) -> Variables:
    try:
        with warnings.catch_warnings(action="error"):  # it only warns of a byte order that it cannot read
            found = scipy.io.loadmat(path, appendmat=False)
    except Exception as error:  # the level 4 reader is plain Python, and raises many kinds
        raise ValueError(_DAMAGED) from error
    return {name: value for name, value in found.items() if not name.startswith("__")}


def sparse_from_columns(shape: tuple[int, ...], values: Any, rows: Any, starts: Any) -> Any:
    """Check MATLAB's compressed columns, since SciPy's compiled code trusts the indices."""
    require_sparse_shape(shape)
    if rows.dtype.kind not in "iu" or starts.dtype.kind not in "iu" or starts.shape != (shape[1] + 1,):
        raise ValueError(_DAMAGED)
    counts, total = np.diff(starts.astype(np.int64)), int(starts[-1])
    if starts[0] or (counts < 0).any() or not 0 <= total <= min(len(rows), len(values)):
        raise ValueError(_DAMAGED)
    columns = np.repeat(np.arange(shape[1]), counts)
    entries = values[:total].astype(complex if values.dtype.kind == "c" else float)
    return scipy.sparse.coo_array((entries, (rows[:total].astype(np.int64), columns)), shape=shape)


class _Reader:
    def __init__(self, order: str, allowance: Allowance) -> None:
        self.order, self.allowance = order, allowance

    def variables(self, data: memoryview) -> Variables:
        variables: Variables = {}
        for kind, body in self._elements(data):
            if kind not in (_MATRIX, _COMPRESSED):
                raise ValueError(_DAMAGED)
            name, value = self._inflated(body) if kind == _COMPRESSED else self._array(body, None, 0)
            if name:  # the data behind MATLAB's objects is a variable with no name
                variables[name] = value
        return variables

    def _elements(self, data: memoryview) -> Iterator[_Element]:
        at = 0
        while at < len(data):
            kind, size = struct.unpack_from(self.order + "II", data, at)
            if kind >> 16:  # up to four bytes share the tag
                kind, size, start, end = kind & 0xFFFF, kind >> 16, at + 4, at + _TAG_BYTES
            else:
                start = at + _TAG_BYTES
                end = start + size + (0 if kind == _COMPRESSED else -size % 8)
            if start + size > min(len(data), end):
                raise ValueError(_DAMAGED)
            yield kind, data[start : start + size]
            at = end

    def _inflated(self, packed: memoryview) -> tuple[str, Any]:
        """Inflate a variable only if it can be part of a plant, and only to the size that it states."""
        head = memoryview(zlib.decompressobj().decompress(packed, _PEEK_BYTES))
        _, size = struct.unpack_from(self.order + "II", head)
        flags, shape, name = self._header(self._elements(head[_TAG_BYTES:]))
        if flags & 0xFF not in (_STRUCT, _OBJECT, _OPAQUE) and not self.allowance.wants(name):
            self.allowance.variable()
            return name, None
        self.allowance.inflate(size)
        if flags & 0xFF in _DENSE:
            Allowance().entries(*shape)
        stream = zlib.decompressobj()
        body = stream.decompress(packed, _TAG_BYTES + size + 1)
        if not stream.eof:  # only at the end is the checksum tested
            raise ValueError(_DAMAGED)
        return self._array(memoryview(body)[_TAG_BYTES:], None, 0)

    def _header(self, parts: Iterator[_Element]) -> tuple[int, tuple[int, ...], str]:
        flags = int(self._numbers(next(parts))[0])
        shape = () if flags & 0xFF == _OPAQUE else tuple(map(int, self._numbers(next(parts))[:_PEEK_BYTES]))
        return flags, shape, _name(next(parts)[1])

    def _array(self, body: memoryview, field: str | None, depth: int) -> tuple[str, Any]:
        self.allowance.variable()
        require_depth(depth)
        if not len(body):
            return field or "", None
        parts = self._elements(body)
        flags, shape, name = self._header(parts)
        kind, name = flags & 0xFF, field or name
        if kind in (_OBJECT, _OPAQUE):
            if kind == _OPAQUE:
                next(parts)  # the type system, MCOS
            return name, Unusable(_name(next(parts)[1]))
        if kind == _STRUCT and math.prod(shape) == 1:
            return name, self._struct(parts, depth)
        if not self.allowance.wants(name):
            return name, None
        if kind == _SPARSE:
            rows, starts = self._numbers(next(parts)), self._numbers(next(parts))
            self.allowance.entries(len(rows))
            # MATLAB tags the bytes of a logical sparse matrix as doubles; they are all true.
            values = np.ones(len(rows)) if flags & _LOGICAL else self._values(parts, flags)
            return name, sparse_from_columns(shape, values, rows, starts)
        if kind not in _DENSE:
            return name, Unusable(_KINDS.get(kind, "unknown"))
        self.allowance.entries(*shape)
        values = self._values(parts, flags)
        if len(values) != math.prod(shape):
            raise ValueError(_DAMAGED)
        return name, (values != 0 if flags & _LOGICAL else values).reshape(shape, order="F")

    def _struct(self, parts: Iterator[_Element], depth: int) -> Variables:
        width, names = int(self._numbers(next(parts))[0]), next(parts)[1]
        fields: Variables = {}
        for at in range(0, len(names), max(width, 1)):
            name = _name(names[at : at + width])
            fields[name] = self._array(next(parts)[1], name, depth + 1)[1]
        return fields

    def _values(self, parts: Iterator[_Element], flags: int) -> Any:
        values = self._numbers(next(parts))
        if flags & _COMPLEX:
            values = values.astype(complex)
            values.imag = self._numbers(next(parts))
        return values

    def _numbers(self, element: _Element) -> Any:
        return np.frombuffer(element[1], self.order + _NUMBERS[element[0]])


def _name(data: memoryview) -> str:
    return bytes(data[:_PEEK_BYTES]).partition(b"\0")[0].decode(errors="replace")
