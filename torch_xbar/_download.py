"""Downloads that are checked, appear whole or not at all, and fail quickly without a network."""

import contextlib
import hashlib
import http.client
import queue
import tempfile
import threading
import urllib.request
from collections.abc import Iterator
from pathlib import Path

CONNECT_SECONDS = 5.0
STALL_SECONDS = 30.0


def digest(path: Path, algorithm: str) -> str:
    """The file's hash, in hex."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, lambda: hashlib.new(algorithm, usedforsecurity=False)).hexdigest()


@contextlib.contextmanager
def staging(folder: Path) -> Iterator[Path]:
    """A scratch folder inside `folder`, so that a finished file moves out of it atomically.

    It is removed afterwards, and so are the folders made for it that stay empty.
    """
    made = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder) as scratch:
            yield Path(scratch)
    finally:
        for path in made:
            with contextlib.suppress(OSError):
                path.rmdir()


def fetch(url: str, target: Path, algorithm: str, prefix: str) -> None:
    """Downloads `url` to `target`. Raises OSError unless it arrives and its hash starts with `prefix`."""
    with staging(target.parent) as scratch:
        partial = scratch / target.name
        try:
            with _connect(url) as response:
                _copy(response, partial)
        except http.client.HTTPException as error:
            raise OSError(f"the server's reply broke off or is malformed: {error!r}") from error
        found = digest(partial, algorithm)
        if not found.startswith(prefix):
            raise OSError(f"its {algorithm} hash starts with {found[: len(prefix)]}, not {prefix}")
        partial.replace(target)


def _connect(url: str) -> http.client.HTTPResponse:
    # A socket's timeout does not cover the name look-up and restarts for each address, hence the thread.
    outcome: queue.SimpleQueue[http.client.HTTPResponse | Exception] = queue.SimpleQueue()

    def attempt() -> None:
        try:
            outcome.put(urllib.request.urlopen(url, timeout=STALL_SECONDS))
        except Exception as error:
            outcome.put(error)

    threading.Thread(target=attempt, daemon=True).start()
    try:
        result = outcome.get(timeout=CONNECT_SECONDS)
    except queue.Empty:
        raise TimeoutError(f"no answer in {CONNECT_SECONDS:g} s") from None
    if isinstance(result, Exception):
        raise result
    return result


def _copy(response: http.client.HTTPResponse, path: Path) -> None:
    from rich.console import Console
    from rich.progress import BarColumn, DownloadColumn, Progress, TimeRemainingColumn

    size = response.length
    columns = (f"Downloading {path.name}", BarColumn(), DownloadColumn(), TimeRemainingColumn())
    with path.open("wb") as file, Progress(*columns, console=Console(stderr=True)) as bar:
        task = bar.add_task("", total=size)
        while chunk := response.read(1 << 16):
            bar.advance(task, file.write(chunk))
        if size is not None and file.tell() < size:
            raise OSError(f"the connection closed after {file.tell():,} of {size:,} bytes")
