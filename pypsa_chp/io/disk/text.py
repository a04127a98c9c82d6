"""Local paths, and the text and JSON in them, however an editor saved it."""

import gzip
import json
import os
import re
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pypsa_chp.errors import PricingError
from pypsa_chp.io.disk import limits

PathLike = str | os.PathLike[str]

GZIP = b"\x1f\x8b"  # how such a file begins


def local_path(path: PathLike) -> Path:
    """Return the path of a file or folder that exists on this computer."""
    if not isinstance(path, str | os.PathLike):
        raise PricingError(f"Expected the path of a file, not a {type(path).__name__}.")
    if re.match(r"[A-Za-z][A-Za-z0-9+.-]+://", os.fspath(path)):
        raise PricingError(f"{path} is a URL. Download the file and give its local path.")
    if not os.fspath(path):
        raise PricingError("The path is empty.")
    local = Path(path).expanduser()
    with reading(local):
        if not local.exists():
            raise PricingError(f"{local} does not exist.")
        if not (local.is_file() or local.is_dir()):
            raise PricingError(f"{local} is a pipe or a device. Save its content to a file.")
    return local


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Report the system's refusal to read `path` as a `PricingError`."""
    try:
        yield
    except OSError as error:
        raise PricingError(f"Cannot read {path}: {error.strerror or error}.") from error


def decode(data: bytes, errors: str = "strict") -> str:
    """Decode UTF-8, UTF-16 or UTF-32, told apart by a byte-order mark or by zero bytes."""
    return data.decode(json.detect_encoding(data), errors)


def read_text(path: Path) -> str:
    """Return the text of a Unicode file, with every line end as a newline."""
    with reading(path):
        return _as_text(path, path.read_bytes())


def _as_text(path: Path, data: bytes) -> str:
    try:
        text = decode(data)
    except UnicodeDecodeError as error:
        line = error.object[: error.start].count(b"\n") + 1
        raise PricingError(
            f"{path}, line {line}: byte 0x{error.object[error.start]:02X} is not valid "
            f"{error.encoding.upper()}. The file is damaged or in a legacy code page: "
            "save it with the encoding UTF-8."
        ) from error
    if not text.strip():
        raise PricingError(f"{path} is empty.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _unpacked(path: Path, limit: int, what: str) -> bytes:
    """Return the bytes of a file, gzipped or not. No more than `limit` are ever unpacked."""
    with reading(path), path.open("rb") as file:
        limits.check_bytes(path, path.stat().st_size, limit, what)
        if not file.peek(len(GZIP)).startswith(GZIP):
            return file.read()
        try:
            data = gzip.GzipFile(fileobj=file).read(limit + 1)
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise PricingError(f"{path} is a truncated or damaged gzip file: {error}.") from error
    if len(data) > limit:
        raise PricingError(
            f"{path} unpacks to more than {limit / limits.MEGABYTE:,.0f} MB, which is the limit "
            f"for {what}. Split it into shorter periods."
        )
    return data


def read_json(path: Path) -> Any:
    """Return the content of a JSON file. A repeated key is refused: it would hide an entry."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        entries = dict(pairs)
        if len(entries) < len(pairs):
            key = Counter(key for key, _ in pairs).most_common(1)[0][0]
            raise PricingError(f"{path} has the key {key!r} twice in one object. Rename one.")
        return entries

    text = _as_text(path, _unpacked(path, limits.JSON_BYTES, "a JSON file"))
    try:
        return json.loads(text, object_pairs_hook=unique)
    except json.JSONDecodeError as error:
        raise PricingError(
            f"{path} is truncated or not valid JSON: {error.msg.removesuffix(' at')} "
            f"at line {error.lineno}, column {error.colno}."
        ) from error
    except (RecursionError, ValueError) as error:
        raise PricingError(f"{path} is not usable JSON: {error}.") from error
