"""Fetching over HTTP with retries, so that a file is either whole and checked, or absent."""

import hashlib
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import requests

from ticodm import __version__
from ticodm.errors import TicodmError
from ticodm.files.atomic import atomic_path

ATTEMPTS = 4
FIRST_PAUSE_SECONDS = 2.0
_LONGEST_PAUSE_SECONDS = 120
_PAUSE_AFTER_429_SECONDS = 30  # the least that Overpass allows, and it sends no Retry-After
_TIMEOUT_SECONDS = (20, 300)  # to connect, and between bytes: Overpass thinks before it answers
_WORTH_RETRYING = {408, 425, 429, 500, 502, 503, 504}

Result = TypeVar("Result")


class DownloadError(TicodmError):
    """A file could not be fetched; the message says which file to put where."""


class BadAnswer(Exception):
    """A service's answer cannot be used. Asking again helps only if it is `passing`."""

    def __init__(self, cause: str, *, passing: bool = False, pause: float = 0) -> None:
        super().__init__(cause)
        self.passing, self.pause = passing, pause


class NotFound(BadAnswer):
    """The server says that there is no such file."""


def download(
    url: str,
    path: str | Path,
    *,
    sha256: str | None = None,
    attempts: int = ATTEMPTS,
    check: Callable[[Path], None] | None = None,
    form: Mapping[str, Any] | None = None,
    what: str = "the file at that address",
    if_absent: str | None = None,
) -> None:
    """Stream an address to a file. `check` may raise BadAnswer; `form` makes it a POST.

    `if_absent` is the advice for a file that the server does not have.
    """

    def save(response: requests.Response) -> None:
        with atomic_path(path) as partial:
            digest = _write(response, partial)
            _check_not_an_error(partial)
            if sha256 is not None and digest != sha256.lower():
                raise BadAnswer(f"its SHA-256 checksum is {digest}, not {sha256}", passing=True)
            if check is not None:
                check(partial)

    with explained(url, path, what, if_absent):
        ask(url, save, form=form, attempts=attempts)


def ask(
    url: str,
    read: Callable[[requests.Response], Result],
    *,
    query: Mapping[str, Any] | None = None,
    form: Mapping[str, Any] | None = None,
    attempts: int = ATTEMPTS,
) -> Result:
    """Read one answer, asking again after a passing failure, with pauses that double."""
    for attempt in range(attempts - 1):
        try:
            return _ask_once(url, read, query, form)
        except BadAnswer as failure:
            if not failure.passing:
                raise
            pause = max(failure.pause, FIRST_PAUSE_SECONDS * 2**attempt)
            time.sleep(min(pause, _LONGEST_PAUSE_SECONDS))
    return _ask_once(url, read, query, form)


@contextmanager
def explained(
    url: str, path: str | Path, what: str, if_absent: str | None = None
) -> Iterator[None]:
    """Turn a bad answer into the message that tells a user how to go on by hand."""
    try:
        yield
    except BadAnswer as failure:
        advice = f"{'Try again later, or get' if failure.passing else 'Get'} {what} yourself"
        if if_absent and isinstance(failure, NotFound):
            advice = f"{if_absent} If you have {what}"
        raise DownloadError(
            f"Could not download {url}: {failure}. {advice}, put it at {path} and run the same "
            "command again."
        ) from failure


def _ask_once(
    url: str,
    read: Callable[[requests.Response], Result],
    query: Mapping[str, Any] | None,
    form: Mapping[str, Any] | None,
) -> Result:
    try:
        with requests.request(
            "GET" if form is None else "POST",
            url,
            params=query,
            data=form,
            headers={"User-Agent": f"ticodm/{__version__}"},
            stream=True,
            timeout=_TIMEOUT_SECONDS,
        ) as response:
            if not response.ok:
                wait = response.headers.get("Retry-After", "")
                least = _PAUSE_AFTER_429_SECONDS if response.status_code == 429 else 0
                raise (NotFound if response.status_code in (404, 410) else BadAnswer)(
                    f"the server answered {response.status_code} {response.reason}",
                    passing=response.status_code in _WORTH_RETRYING,
                    pause=max(int(wait) if wait.isdecimal() else 0, least),
                )
            return read(response)
    except requests.RequestException as error:
        raise _network_failure(error) from error


def _network_failure(error: requests.RequestException) -> BadAnswer:
    if isinstance(error, ValueError):  # how requests marks an address that it cannot use
        return BadAnswer("that is not an http or https address")
    if isinstance(error, requests.exceptions.ChunkedEncodingError):
        return BadAnswer("the connection was cut", passing=True)
    return BadAnswer(f"the server could not be reached ({type(error).__name__})", passing=True)


def _write(response: requests.Response, path: Path) -> str:
    digest = hashlib.sha256()
    try:
        with path.open("wb") as file:
            for block in response.iter_content(1 << 20):
                digest.update(block)
                file.write(block)
    except requests.RequestException as error:
        # These are OSErrors too, which would be reported as a fault of the disk.
        raise _network_failure(error) from error
    return digest.hexdigest()


def _check_not_an_error(path: Path) -> None:
    """Some services and most proxies report a failure in the body of a 200 answer."""
    with path.open("rb") as file:
        start = file.read(200).decode(errors="replace").strip()
    if not start:
        raise BadAnswer("the answer was empty", passing=True)
    if start.lower().startswith(("<!doctype html", "<html")):
        raise BadAnswer("the answer was a web page, not the file", passing=True)
    if start.replace(" ", "").startswith(("Error:", '{"error":')):
        raise BadAnswer(f"the service said {start!r}")
