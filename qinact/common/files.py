"""The one routine that writes a file."""

from __future__ import annotations

import errno
import io
import os
import secrets
import shutil
import stat
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeGuard

from qinact.exceptions import ArgumentError


def write(content: bytes, target: Any) -> None:
    """Write all of the content to a path or an open binary file, or raise.

    A file at the path is replaced in one step, so a failure leaves it as it was.
    """
    if not can_write_to(target):
        raise ArgumentError(
            f"Give a path or an open binary file to write to, not {target!r:.60}."
        )
    if isinstance(target, io.TextIOBase):
        raise ArgumentError(
            f"{name_of(target)} is open for text. Open it with mode 'wb'."
        )
    try:
        if _is_path(target):
            _write_path(content, Path(os.fsdecode(target)))
        else:
            _write_stream(content, target)
    except OSError as error:
        if error.errno is None or not _is_path(target):
            raise
        # The system names our temporary file, or none.
        raise OSError(error.errno, error.strerror, os.fsdecode(target)) from None


def can_write_to(target: Any) -> bool:
    """Say whether something is a path or an open file."""
    return _is_path(target) or hasattr(target, "write")


def name_of(file: Any) -> str:
    """Name a path or an open file, to begin a message."""
    name = file if _is_path(file) else getattr(file, "name", None)
    return f"The file {os.fsdecode(name)!r}" if _is_path(name) else "The file"


def _is_path(target: Any) -> TypeGuard[str | bytes | os.PathLike[str]]:
    return isinstance(target, str | bytes | os.PathLike)


def _write_path(content: bytes, path: Path) -> None:
    if path.exists() and not path.is_file():  # such as a pipe, which cannot be replaced
        path.write_bytes(content)
        return
    path = path.resolve()
    if path.exists() and not os.access(path, os.W_OK):
        raise PermissionError(errno.EACCES, "The file is read-only")
    partial = path.with_name(f".{secrets.token_hex(8)}.part")
    try:
        with _create(partial) as file:
            # First, so that no data is ever more exposed.
            with suppress(FileNotFoundError):
                shutil.copymode(path, partial)
            _write_stream(content, file)
        os.replace(partial, path)
    finally:
        with suppress(OSError):
            partial.unlink()


def _create(path: Path) -> io.BufferedWriter:
    try:
        return path.open("xb")
    except PermissionError as error:
        cause = (
            "No new file can be made in its folder. Choose another, or pass an open file"
        )
        raise PermissionError(error.errno, cause) from None


def _write_stream(content: bytes, stream: Any) -> None:
    """Write, and push the bytes as far as the disk, since a full one may say so only then."""
    while content:
        # An unbuffered file may take only a part, and raises at the next write.
        count = stream.write(content)
        if count is None and not isinstance(stream, io.RawIOBase):
            break  # a plain object with a write method need not count
        if not count:
            raise OSError(f"{name_of(stream)} takes no more bytes, so it is incomplete.")
        content = content[count:]
    if hasattr(stream, "flush"):
        stream.flush()
    if _is_on_disk(stream):
        os.fsync(stream.fileno())


def _is_on_disk(stream: Any) -> bool:
    try:
        return stat.S_ISREG(os.fstat(stream.fileno()).st_mode)
    except (AttributeError, OSError):  # it has no descriptor
        return False
