"""Where COMPleib's catalogue and plants are kept."""

import csv
import os
import re
from pathlib import Path

FOLDER_VARIABLE = "SOFDESIGN_COMPLEIB"
DATA_VARIABLE = "SOFDESIGN_DATA"
# Each import fills a new folder, and then this file is replaced by one that names it: a single atomic step.
POINTER = "current"
COPY_PREFIX = "copy-"


def bundled() -> Path:
    """Return the data folder: inside an installed package, or beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return (package / "_data" if (package / "_data").is_dir() else package.parent / "models") / "compleib"


def catalogue() -> dict[str, dict[str, str]]:
    """Return the family and sizes of every plant in the release, by name."""
    with (bundled() / "catalogue.csv").open(encoding="utf-8", newline="") as file:
        return {row["name"]: row for row in csv.DictReader(file)}


def home() -> Path:
    """Return the folder that imports go to."""
    import platformdirs

    data = os.environ.get(DATA_VARIABLE) or platformdirs.user_data_dir("sofdesign", appauthor=False)
    return Path(data).expanduser().absolute() / "compleib"


def imported() -> Path | None:
    """Return the folder of the last complete import."""
    try:
        name = (home() / POINTER).read_text(encoding="ascii", errors="replace").strip()
    except OSError:
        return None
    return home() / name if re.fullmatch(rf"{COPY_PREFIX}\w+", name) else None


def plants_in(folder: Path, patterns: tuple[str, ...] = ("large/*.mat", "*.npz")) -> dict[str, Path]:
    paths = (path for pattern in patterns for path in sorted(folder.glob(pattern)))
    return {path.stem.upper(): path for path in paths if not path.name.startswith(".")}


def files() -> dict[str, Path]:
    """Return the file of each plant at hand. The environment's folder takes the place of an imported copy."""
    root = imported()
    if folder := os.environ.get(FOLDER_VARIABLE):
        root = Path(folder).expanduser()
        if not root.is_dir():
            raise ValueError(f"{FOLDER_VARIABLE} is {folder!r}, which is not a folder; correct it or unset it")
    return plants_in(bundled(), ("*.json",)) | (plants_in(root) if root else {})


def how_to_install() -> str:
    if os.environ.get(FOLDER_VARIABLE):
        other = f"and unset {FOLDER_VARIABLE}, which hides an imported copy"
    else:
        other = f"or set {FOLDER_VARIABLE} to a folder with your copy"
    return f"download COMPleib from www.compleib.de and run `sofdesign models import PATH`, {other}"


def lacks_channel(name: str | None) -> str | None:
    """Explain why a plant of this name has no performance channel, if it is one that comes with the package."""
    if name not in plants_in(bundled(), ("*.json",)):
        return None
    return (
        f"the {name} that comes with sofdesign has none: it is only the A, B and C of a published example. For "
        f"COMPleib's {name}, which has one, {how_to_install()}. The objectives lq and abscissa need no channel."
    )


def natural(name: str) -> str:
    """A sorting key that puts AC2 before AC10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(9), name)
