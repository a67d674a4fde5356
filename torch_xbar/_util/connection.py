"""Requests that give up quickly on a host that cannot be reached, and are patient with a slow one."""

import queue
import threading
import urllib.error
import urllib.request
from collections.abc import Callable
from typing import Any

CONNECT_SECONDS = 5.0
STALL_SECONDS = 30.0


class Unreachable(OSError):
    """No connection could be made."""


def request(url: str, start: int) -> Any:
    """Opens `url`, asking for its bytes from `start` on."""
    wanted = urllib.request.Request(url, headers={"Range": f"bytes={start}-"} if start else {})
    try:
        return urllib.request.build_opener(_PromptHandler).open(wanted, timeout=STALL_SECONDS)
    except urllib.error.URLError as error:
        if isinstance(error.reason, OSError):
            raise error.reason from None
        raise


class _PromptHandler(urllib.request.HTTPHandler, urllib.request.HTTPSHandler):
    """Limits the time to connect, afresh for each redirect."""

    def __init__(self) -> None:
        urllib.request.HTTPSHandler.__init__(self)

    def do_open(self, http_class: Any, req: urllib.request.Request, **options: Any) -> Any:
        class Connection(http_class):
            def connect(self) -> None:
                _within_limit(super().connect)

        return super().do_open(Connection, req, **options)


def _within_limit(connect: Callable[[], None]) -> None:
    # A socket's timeout does not cover the name look-up and restarts for each address, hence the thread.
    outcome: queue.SimpleQueue[Exception | None] = queue.SimpleQueue()

    def attempt() -> None:
        try:
            connect()
            outcome.put(None)
        except Exception as error:
            outcome.put(error)

    threading.Thread(target=attempt, daemon=True).start()
    try:
        error = outcome.get(timeout=CONNECT_SECONDS)
    except queue.Empty:
        raise Unreachable(f"no answer in {CONNECT_SECONDS:g} s") from None
    if error is not None:
        raise Unreachable(str(error)) from error
