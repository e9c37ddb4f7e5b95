"""Store a user's copy of COMPleib in their data folder."""

import os
import shutil
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy
from tqdm import tqdm

from ..files import read_matrices
from ..plant.plant import Plant, dense
from . import _archive, _export, _store

MAX_DENSE_STATES = 400  # larger plants are stored sparse, as in a SOFDESIGN_COMPLEIB folder
_MAX_DEPTH = 2  # archives wrap their files in a folder or two; a deeper search could find and run unrelated code
_ABANDONED_SECONDS = 24 * 3600  # an unfinished copy this old belongs to no import that is still running
_PATTERNS = ("*.mat", "large/*.mat", "*.npz")


@dataclass(frozen=True)
class Outcome:
    """The plants that were stored, the reason for each that was not, and those kept from an earlier import."""

    stored: list[str]
    skipped: dict[str, str]
    kept: list[str]


def install(path: Path, announce: Callable[[str], object], progress: bool = False) -> Outcome:
    """Import a release or a folder of exported plants, or a zip of either."""
    if not path.exists():
        raise ValueError(f"{path} does not exist; give the COMPleib release as a folder or a zip file")
    _store.home().mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="sofdesign-") as scratch:
        folder = path.resolve()
        if folder.name == "COMPleib.m":
            folder = folder.parent
        elif not folder.is_dir():
            _archive.unpack(path, folder := Path(scratch, "unpacked"))
        skipped: dict[str, str] = {}
        if release := _find(path, folder, ("COMPleib.m",)):
            announce(f"Running the release's own code, COMPleib.m from {path}, with {_export.command()[0]}.")
            (target := Path(scratch, "exported")).mkdir()
            with tqdm(total=len(_store.catalogue()), unit="plant", disable=not progress, leave=False) as bar:
                files, skipped = _export.export(release, target, lambda count: bar.update(count - bar.n))
        elif exported := _find(path, folder, _PATTERNS):
            files = _store.plants_in(exported, _PATTERNS)
            if raw := next(filter(_is_raw_data, files.values()), None):
                raise ValueError(
                    f"{path} seems to hold the release's data files without COMPleib.m: {raw.name} has no D11, D12 or "
                    "D21. They are not the finished plants, so nothing was changed. Give the whole release"
                )
        else:
            raise ValueError(f"{path} holds neither COMPleib.m nor plants saved as NAME.npz or NAME.mat")
        return _commit(path, files, skipped)


def _find(path: Path, folder: Path, patterns: tuple[str, ...]) -> Path | None:
    """Return the shallowest folder with a file that matches."""
    for depth in range(_MAX_DEPTH + 1):
        candidates = sorted(folder.glob("/".join("*" * depth))) if depth else [folder]
        found = [place for place in candidates if place.is_dir() and _store.plants_in(place, patterns)]
        if len(found) > 1:
            choices = ", ".join(str(place.relative_to(folder)) for place in found)
            raise ValueError(f"{path} has several folders that could be the collection ({choices}); give one of them")
        if found:
            return found[0]
    return None


def _commit(path: Path, files: dict[str, Path], skipped: dict[str, str]) -> Outcome:
    """Fill a new folder, and only then make it the current one."""
    home, earlier, catalogue = _store.home(), _store.imported(), _store.catalogue()
    copy = Path(tempfile.mkdtemp(prefix=_store.COPY_PREFIX, dir=home))
    try:
        (copy / "large").mkdir()
        for name, file in files.items():
            try:
                plant = _read(file)
                _require_catalogued(catalogue.get(name), plant)
            except (ValueError, TypeError) as error:
                skipped[name] = str(error)
            else:
                _write(plant, copy, name)
        stored = [name for name in files if name not in skipped]
        if not stored:
            name, reason = next(iter(skipped.items()))
            raise ValueError(f"no plant in {path} could be imported, so nothing was changed. {name}: {reason}")
        kept = {
            name: file for name, file in (_store.plants_in(earlier) if earlier else {}).items() if name not in stored
        }
        for file in kept.values():
            shutil.copyfile(file, (copy / "large" if file.suffix == ".mat" else copy) / file.name)
        (copy / _store.POINTER).write_text(copy.name, encoding="ascii")
        for file in filter(Path.is_file, copy.rglob("*")):
            with file.open("r+b") as written:
                os.fsync(written)
        os.replace(copy / _store.POINTER, home / _store.POINTER)
    finally:
        if _store.imported() != copy:
            shutil.rmtree(copy, ignore_errors=True)
    for other in home.glob(f"{_store.COPY_PREFIX}*"):
        if other == earlier or time.time() - other.stat().st_mtime > _ABANDONED_SECONDS:
            shutil.rmtree(other, ignore_errors=True)
    return Outcome(stored, skipped, list(kept))


def _is_raw_data(file: Path) -> bool:
    """The release's .mat files bear the plants' names, but hold only what COMPleib.m builds the plants from."""
    try:
        return file.suffix == ".mat" and {name for name, *_ in scipy.io.whosmat(file)}.isdisjoint({"D11", "D12", "D21"})
    except (NotImplementedError, OSError, ValueError, TypeError, scipy.io.matlab.MatReadError):
        return False  # reading it will name the cause


def _require_catalogued(row: dict[str, str] | None, plant: Plant) -> None:
    if row is None:
        return
    sizes = {key: getattr(plant, key) for key in ("nx", "nu", "ny", "nw", "nz")}
    if wrong := [f"{key} is {size}, not {row[key]}" for key, size in sizes.items() if str(size) != row[key]]:
        raise ValueError(f"it is not the plant in the catalogue: {'; '.join(wrong)}")


def _read(file: Path) -> Plant:
    matrices = read_matrices(file)
    return Plant(**{key: matrix for key, matrix in matrices.items() if key in ("A", "B", "C") or 0 not in matrix.shape})


def _write(plant: Plant, folder: Path, name: str) -> None:
    keys = ("A", "B1", "B", "C1", "C", "D", "D11", "D12", "D21")
    matrices = {key: getattr(plant, key) for key in keys if getattr(plant, key) is not None}
    if plant.nx <= MAX_DENSE_STATES:
        arrays: dict[str, Any] = {key: np.ascontiguousarray(dense(matrix)) for key, matrix in matrices.items()}
        np.savez_compressed(folder / f"{name}.npz", **arrays)
    else:
        sparse = {key: scipy.sparse.csc_array(matrix) for key, matrix in matrices.items()}
        scipy.io.savemat(folder / "large" / f"{name}.mat", sparse, do_compression=True)
