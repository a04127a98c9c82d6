"""Check local paths, and read text and JSON in any Unicode encoding, or a table's code page."""

import codecs
import gzip
import json
import os
import re
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from pypsa_chp.errors import PricingError, warn
from pypsa_chp.io.disk import limits

PathLike = str | os.PathLike[str]

GZIP_SIGNATURE = b"\x1f\x8b"


def local_path(path: PathLike) -> Path:
    """Return the path of a file or folder that exists on this computer."""
    if not isinstance(path, str | os.PathLike):
        raise PricingError(f"Expected the path of a file, not a {type(path).__name__}.")
    if re.match(r"[A-Za-z][A-Za-z0-9+.-]+://", os.fspath(path)):
        raise PricingError(f"{path} is a URL. Download the file and give its local path.")
    if not os.fspath(path):
        raise PricingError("The path is empty.")
    local = Path(path).expanduser()
    with os_errors("read", local):
        if not local.exists():
            raise PricingError(f"{local} does not exist.")
        if not (local.is_file() or local.is_dir()):
            raise PricingError(f"{local} is a pipe or a device. Save its content to a file.")
    return local


@contextmanager
def os_errors(verb: str, path: PathLike) -> Iterator[None]:
    """Turn an `OSError` in the block into the `PricingError` "Cannot <verb> <path>: <cause>"."""
    try:
        yield
    except OSError as error:
        raise PricingError(f"Cannot {verb} {path}: {error.strerror or error}.") from error


def decode(data: bytes, errors: str = "strict") -> str:
    """Decode UTF-8, UTF-16 or UTF-32, told apart by a byte-order mark or by zero bytes."""
    return data.decode(json.detect_encoding(data), errors)


def read_text(path: Path) -> str:
    """Return the text of a Unicode file, with every line end as a newline."""
    with os_errors("read", path):
        return _as_text(path, path.read_bytes())


def read_table_text(path: Path) -> str:
    """Return the text of a CSV file, which may also be in Windows-1252, as Excel saves it."""
    with os_errors("read", path):
        data = path.read_bytes()
    # Zero bytes, a byte-order mark or any UTF-8 letter show that a file is damaged Unicode.
    is_unicode = b"\0" in data or data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    if not (data.isascii() or is_unicode) and _lacks_utf8(data):
        with suppress(UnicodeDecodeError):
            text = data.decode("cp1252")
            # Other code pages agree on the digits, so only names can come out wrong.
            if word := re.search(r"\w{0,30}[^\x00-\x7f\xa0]\w{0,30}", text):
                warn(
                    f"{path} is not UTF-8, and is read as Windows-1252. If {word[0]!r} is "
                    "misspelt, save the file with the encoding UTF-8."
                )
            data = text.encode()
    return _as_text(path, data)


def _lacks_utf8(data: bytes) -> bool:
    """Tell whether most of the bytes beyond ASCII are not UTF-8. A few pairs can be by chance."""
    plain = len(data.decode("ascii", "ignore"))
    valid = len(data.decode("utf-8", "ignore").encode())
    return not data.startswith(codecs.BOM_UTF8) and valid - plain < len(data) - valid


def _as_text(path: Path, data: bytes) -> str:
    """Decode the bytes of `path` and unify their line ends. Refuse a bad byte, or no text."""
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


def _json_bytes(path: Path) -> bytes:
    """Return a JSON file's bytes, unpacked if gzipped. Unpacking stops at the size limit."""
    with os_errors("read", path), path.open("rb") as file:
        limits.check_bytes(path, path.stat().st_size, limits.JSON_BYTES, "a JSON file")
        if not file.peek(len(GZIP_SIGNATURE)).startswith(GZIP_SIGNATURE):
            return file.read()
        try:
            data = gzip.GzipFile(fileobj=file).read(limits.JSON_BYTES + 1)
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise PricingError(f"{path} is a truncated or damaged gzip file: {error}.") from error
    if len(data) > limits.JSON_BYTES:
        raise PricingError(
            f"{path} unpacks to more than {limits.JSON_BYTES / limits.MEGABYTE:,.0f} MB, which is "
            "the limit for a JSON file. Split it into shorter periods."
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

    data = _json_bytes(path)
    # These counts include the marks inside strings, which are too few to matter.
    containers, values = (sum(map(data.count, marks)) for marks in (b"{[", b",:"))
    limits.check_count(path, containers, limits.JSON_CONTAINERS, "objects and lists")
    limits.check_count(path, values, limits.JSON_VALUES, "keys and values")
    try:
        content = json.loads(_as_text(path, data), object_pairs_hook=unique)
    except json.JSONDecodeError as error:
        raise PricingError(
            f"{path} is truncated or not valid JSON: {error.msg.removesuffix(' at')} "
            f"at line {error.lineno}, column {error.colno}."
        ) from error
    except RecursionError as error:
        raise limits.too_deep(path) from error
    except ValueError as error:
        raise PricingError(f"{path} is not usable JSON: {error}.") from error
    limits.check_nesting(path, content)
    return content
