"""Reading text as people save it, and writing files so that a failure leaves the old one."""

import codecs
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .memory import require_memory

FilePath = str | os.PathLike[str]
MOST_MODEL_BYTES = 1 << 40

# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8": (codecs.BOM_UTF8,),
}


def check_size(path: FilePath, most: int) -> None:
    """Raises ValueError if the file is larger than `most` bytes, and MemoryError if it cannot be held."""
    if (size := os.path.getsize(path)) > most:
        raise _too_large(path, most)
    require_memory(size, f"{path}: reading it")


def _too_large(path: FilePath, most: int) -> ValueError:
    return ValueError(f"{path}: it is larger than the limit of {most >> 20:,} MB for such a file")


def read_bytes(path: FilePath, most: int) -> bytes:
    """Reads a file of at most `most` bytes, a limit that is rounded up to whole megabytes."""
    with Path(path).open("rb") as file:
        parts: list[bytes] = []
        while (part := file.read(1 << 20)) and len(parts) << 20 < most:
            parts.append(part)
    if part:
        raise _too_large(path, most)
    return b"".join(parts)


def read_text(path: FilePath, most_bytes: int = 16 << 20) -> str:
    return decoded(read_bytes(path, most_bytes), path)


def decoded(data: bytes, path: FilePath) -> str:
    """A file's text, from UTF-8, UTF-16, UTF-32 or a legacy code page, with `\\n` ending its lines.

    A file does not say which code page it is in, so it is read as Windows-1252. That is harmless
    for formats whose numbers and keywords are ASCII: only titles and comments can come out wrong.
    """
    encoding = _wide_or_marked_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(f"{path}: damaged {encoding.upper()} text at byte {error.start}") from None
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise ValueError(f"{path}: this is a binary file, not text")
    # Joining or re-saving files leaves marks past the start, and DOS tools end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").removesuffix("\x1a")
    # Python's csv module writes \r\r\n on Windows unless the file was opened with newline="".
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _wide_or_marked_encoding(data: bytes) -> str | None:
    for encoding, marks in _MARKS.items():
        if data.startswith(marks):
            return encoding
    # In UTF-16, every other byte of ASCII text is zero.
    even, odd = data[0::2].count(0), data[1::2].count(0)
    if max(even, odd) > len(data) / 4 > min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


@contextmanager
def atomic_path(path: FilePath) -> Iterator[Path]:
    """Yields a path to write to, which replaces `path` only if the block succeeds.

    The temporary file is empty, lies beside the target and has its suffix. A target that exists keeps
    its permissions, and a symbolic link keeps pointing at the file.
    """
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {target.parent} does not exist")
    if target.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder")
    if target.exists() and not target.is_file():
        yield target  # Renaming over a pipe or /dev/null would destroy it.
        return
    temporary = target.with_name(f".{target.stem[:40]}.{uuid.uuid4().hex[:12]}{target.suffix}")
    try:
        temporary.touch(exist_ok=False)
    except OSError as error:
        raise type(error)(f"cannot write {path}: {error.strerror}") from None
    try:
        # Some writers swap in a private file of their own, so note the mode that the umask gives.
        mode = (target if target.exists() else temporary).stat().st_mode
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.chmod(mode & 0o777)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
