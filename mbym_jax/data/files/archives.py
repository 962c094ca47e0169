"""The files inside a zip archive."""

import io
from pathlib import PurePosixPath
from zipfile import ZipFile

from mbym_jax.data.files.text import MAX_BYTES, gunzipped
from mbym_jax.errors import InputError, reading


def member_names(raw: bytes, source: str) -> list[str]:
    """The archive's files, but for those that are empty or hidden, as the ones that macOS adds are."""
    with reading(source, "a zip archive"), ZipFile(io.BytesIO(raw)) as archive:
        names = [member.filename for member in archive.infolist() if member.file_size]
    return [name for name in names if not PurePosixPath(name).name.startswith((".", "~$"))]


def read_member(raw: bytes, source: str, name: str) -> bytes:
    """The contents of one file, unzipped once more if they are gzipped."""
    with reading(source, "a zip archive"), ZipFile(io.BytesIO(raw)) as archive:
        member = archive.getinfo(name)
        if member.flag_bits & 1:
            raise InputError(f"{source} has a password. Unpack it first.")
        if member.file_size > MAX_BYTES:
            raise InputError(f"{source} unzips to more than {MAX_BYTES // 2**30} GB, which is the limit.")
        return gunzipped(archive.read(member), f"{source}/{name}")
