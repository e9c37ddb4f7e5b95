"""Choose the plants of a benchmark."""

import fnmatch
import hashlib
import os
import pickle
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import scipy

from ..compleib import names as compleib_names
from ..compleib._store import catalogue, natural
from ..files import load_plant
from ..models._lookup import named_plant
from ..models._lookup import names as model_names
from ..plant.plant import MATRIX_NAMES, Plant, as_plant

PLANT_SUFFIXES = (".json", ".m", ".mat", ".npz")  # other files in a folder, such as notes, are passed over
_DIGEST_CHARACTERS = 16  # 64 bits tell an edited plant from its original


@dataclass(frozen=True)
class Entry:
    """A plant ready to send to a worker; or, with no `digest`, a file that could not be read, and why."""

    name: str
    nx: int | None = None
    digest: str | None = None
    pickled: bytes = b""
    problem: str = ""


def select(plants: list[object], families: list[str], min_states: int | None, max_states: int | None) -> list[Entry]:
    """Return the plants given and those of the families, or else all at hand, within the sizes."""
    items = [*plants, *(name for family in families for name in _family(family))]
    chosen: dict[str, Entry] = {}
    for item in items or _at_hand():
        for entry in _entries(item):
            if entry.nx is not None and not (min_states or 0) <= entry.nx <= (max_states or entry.nx):
                continue
            if chosen.setdefault(entry.name, entry).digest != entry.digest:
                raise ValueError(f"two different plants are named {entry.name!r}; rename one, as results go by name")
    if not chosen:
        raise ValueError(f"none of the plants has from {min_states or 1} to {max_states or 'any number of'} states")
    return list(chosen.values())


def _at_hand() -> list[str]:
    return [*model_names(), *compleib_names()]


def _family(family: str) -> list[str]:
    key, known = family.strip().lower(), catalogue()
    if key in ("built-in", "compleib"):
        return model_names() if key == "built-in" else compleib_names()
    members = [name for name, row in known.items() if key in (row["family"].lower(), _prefix(name))]
    if not members:
        choices = ", ".join(dict.fromkeys(row["family"] for row in known.values()))
        raise ValueError(f"there is no family {family!r}; give a prefix such as AC, or built-in, compleib, {choices}")
    installed = compleib_names()
    # With none installed, loading the first one explains how to get them.
    return [name for name in members if name in installed] or members[:1]


def _prefix(name: str) -> str:
    return "hf2d" if name.startswith("HF2D") else re.split(r"\d", name)[0].lower()


def _entries(item: object) -> Iterator[Entry]:
    if not isinstance(item, str | os.PathLike):
        plant = as_plant(item, "each of plants")
        if not plant.name:
            raise ValueError("each of plants needs a name, as results go by name; use Plant(..., name=...)")
        yield _entry(plant.name, plant)
        return
    text = os.fspath(item)
    path = Path(text).expanduser()
    is_name = isinstance(item, str) and text.upper() in map(str.upper, _at_hand())
    if not is_name and text and path.is_dir():
        yield from _folder(path)
    elif not is_name and path.is_file():
        yield _entry(_stem(path), load_plant(path))
    elif not isinstance(item, str) or path.suffix or len(path.parts) > 1:
        raise ValueError(f"there is no file or folder {text}")
    else:
        for name in _matches(text) if set(text) & set("*?[") else [text]:
            plant = named_plant(name)
            yield _entry(plant.name or name, plant)


def _matches(pattern: str) -> list[str]:
    names = [name for name in _at_hand() if fnmatch.fnmatchcase(name.lower(), pattern.lower())]
    if not names:
        raise ValueError(f"no installed plant matches {pattern!r}; `sofdesign models` lists them")
    return names


def _is_plant(path: Path) -> bool:
    """Say whether this is a plant file, or a folder of one plant's CSV files."""
    if path.is_dir():
        return any(file.name.lower() == "a.csv" for file in path.iterdir())
    return path.suffix.lower() in PLANT_SUFFIXES and path.is_file()


def _folder(folder: Path) -> Iterator[Entry]:
    paths = [*folder.iterdir(), *folder.glob("large/*")]
    paths = [folder] if _is_plant(folder) else [p for p in paths if not p.name.startswith(".") and _is_plant(p)]
    if not paths:
        raise ValueError(f"{folder} has no plant files; they end in {', '.join(PLANT_SUFFIXES)}")
    for path in sorted(paths, key=lambda path: natural(path.name)):
        try:
            yield _entry(_stem(path), load_plant(path))
        except (ValueError, TypeError, OSError) as error:
            yield Entry(_stem(path), problem=str(error))


def _stem(path: Path) -> str:
    return os.fsencode(path.stem).decode(errors="replace")


def _entry(name: str, plant: Plant) -> Entry:
    digest = hashlib.sha256(repr(float(plant.dt)).encode())
    for key in MATRIX_NAMES:
        if (matrix := getattr(plant, key)) is not None:
            rows = scipy.sparse.csr_array(matrix, copy=True)  # one form, however the plant was stored
            rows.sum_duplicates()
            rows.eliminate_zeros()
            digest.update(f"{key} {rows.shape[0]} {rows.shape[1]}".encode())
            for array, kind in ((rows.indptr, "<i8"), (rows.indices, "<i8"), (rows.data, "<f8")):
                digest.update(array.astype(kind).tobytes())
    return Entry(name, plant.nx, digest.hexdigest()[:_DIGEST_CHARACTERS], pickle.dumps(plant))
