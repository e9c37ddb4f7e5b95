"""Unpack a zip file that may be damaged or hostile."""

import shutil
import zipfile
import zlib
from pathlib import Path, PureWindowsPath

# Both leave ample room for 168 plants in any layout, and keep a zip bomb from filling the disk.
MAX_UNPACKED_BYTES = 2 * 1024**3
MAX_MEMBERS = 10_000


def unpack(path: Path, target: Path) -> None:
    """Write the members under `target` as plain files; a link becomes a file that holds its text."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
            if len(members) > MAX_MEMBERS:
                raise ValueError(f"{path} has {len(members)} entries, above the limit of {MAX_MEMBERS}")
            # zipfile reads no more of a member than its declared size, so this sum holds.
            if (size := sum(member.file_size for member in members)) > MAX_UNPACKED_BYTES:
                raise ValueError(f"{path} unpacks to {size} bytes, above the limit of {MAX_UNPACKED_BYTES}")
            places = [target.joinpath(*_parts(path, member.filename)) for member in members]
            for member, place in zip(members, places, strict=True):
                if not member.is_dir():
                    place.parent.mkdir(parents=True, exist_ok=True)
                    with archive.open(member) as source, place.open("wb") as copy:
                        shutil.copyfileobj(source, copy)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:  # the last: encrypted or unsupported
        raise ValueError(f"{path} is neither a folder nor a zip file that can be read: {error}") from error


def _parts(path: Path, name: str) -> tuple[str, ...]:
    member = PureWindowsPath(name)  # splits on either slash, and sees drive letters
    if member.anchor or any(part == ".." or PureWindowsPath(part).drive for part in member.parts):
        raise ValueError(f"{path} has an entry that points outside it, {name!r}; it was not unpacked")
    return member.parts
