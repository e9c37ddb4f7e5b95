"""Read NumPy's .npz archives, without pickle."""

import math
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from .limits import Allowance
from .variables import Unusable, Variables


def read_npz(path: Path, allowance: Allowance) -> Variables:
    variables: Variables = {}
    try:
        with zipfile.ZipFile(path) as archive:
            for member in archive.infolist():
                allowance.variable()
                name = member.filename.removesuffix(".npy")
                if name in variables:
                    raise ValueError(f"it holds {name} twice")
                variables[name] = _array(archive, member, allowance) if allowance.wants(name) else None
    except ValueError:
        raise
    except Exception as error:  # zipfile, zlib and NumPy's header parser raise many kinds on damaged bytes
        raise ValueError(f"it is not a .npz file, or it is damaged ({error})") from error
    return variables


def _array(archive: zipfile.ZipFile, member: zipfile.ZipInfo, allowance: Allowance) -> Any:
    allowance.inflate(member.file_size)
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):  # zipfile inflates others unbounded
        raise ValueError("it is compressed in a way that numpy.savez_compressed does not use")
    with archive.open(member) as stream:
        is_short = np.lib.format.read_magic(stream) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if is_short else np.lib.format.read_array_header_2_0
        shape, by_columns, dtype = read_header(stream)
        if dtype.kind not in "biufc":
            return Unusable("pickled" if dtype.hasobject else "text or record")
        allowance.entries(*shape)
        size = math.prod(shape) * dtype.itemsize
        data = stream.read(size + 1)  # reaching the end makes zipfile test the checksum
    if len(data) != size:
        raise ValueError(f"{member.filename} is damaged: its length does not match its shape")
    return np.frombuffer(data, dtype).reshape(shape, order="F" if by_columns else "C")
