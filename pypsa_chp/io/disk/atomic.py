"""Atomic writing: an interrupted write leaves either the old file or the whole new one.

The content goes to a temporary file, the draft, which is flushed to disk and then renamed.
"""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pypsa_chp.errors import PricingError
from pypsa_chp.io.disk.text import PathLike, os_errors


def check_file(path: PathLike) -> Path:
    """Refuse a path at which no file can be written. Return it with links followed."""
    with os_errors("write", path):
        target = _resolved(path)
        if target.is_dir() or os.fspath(path).endswith(("/", os.sep)):
            raise PricingError(f"Cannot write {path}: it is a folder. Give a file name.")
        if target.exists() and not target.is_file():
            raise PricingError(f"Cannot write {path}: it is a pipe or a device.")
        if target.exists() and not os.access(target, os.W_OK):
            raise PricingError(f"Cannot write {path}: the file is read-only.")
        _check_writable(target.parent, path)
    return target


def check_folder(path: PathLike) -> Path:
    """Refuse a folder that can neither be written to nor created. Return it with links followed."""
    with os_errors("write", path):
        target = _resolved(path)
        if target.exists() and not target.is_dir():
            raise PricingError(f"Cannot write into {path}: it is a file, not a folder.")
        _check_writable(target if target.exists() else target.parent, path)
    return target


@contextmanager
def new_file(path: PathLike) -> Iterator[Path]:
    """Yield a draft to write to, which replaces `path` if the block succeeds."""
    target = check_file(path)
    with os_errors("write", path), _temporary_folder(target.parent) as scratch:
        draft = Path(scratch, f"draft{Path(path).suffix.lower()}")
        yield draft
        _replace(draft, target)


@contextmanager
def new_files(folder: PathLike) -> Iterator[Path]:
    """Yield a draft folder, whose files move into `folder` once all of them are written."""
    target = check_folder(folder)
    nearest = target if target.exists() else target.parent
    with os_errors("write", folder), _temporary_folder(nearest) as scratch:
        drafts = Path(scratch, "draft")
        drafts.mkdir()
        yield drafts
        if target.exists():
            moves = [(draft, check_file(target / draft.name)) for draft in drafts.iterdir()]
            for draft, file in moves:
                _replace(draft, file)
        else:
            for draft in drafts.iterdir():
                _flush(draft)
            drafts.rename(target)


def _resolved(path: PathLike) -> Path:
    if not os.fspath(path):
        raise PricingError("An output path is empty.")
    return Path(os.path.realpath(Path(path).expanduser()))


def _temporary_folder(folder: Path) -> tempfile.TemporaryDirectory[str]:
    """Make a hidden folder beside the target: a rename is atomic only within one file system."""
    return tempfile.TemporaryDirectory(prefix=".pypsa-chp-", dir=folder, ignore_cleanup_errors=True)


def _check_writable(folder: Path, path: PathLike) -> None:
    """Test by a trial write that `folder`, in which `path` is to stand, takes new files."""
    if not folder.is_dir():
        raise PricingError(f"Cannot write {path}: the folder {folder} does not exist.")
    _temporary_folder(folder).cleanup()


def _flush(file: Path) -> None:
    with file.open("r+b") as stream:
        os.fsync(stream.fileno())


def _replace(draft: Path, target: Path) -> None:
    """Move a finished draft into place, with the permissions of the file that it replaces."""
    _flush(draft)
    if target.exists():
        shutil.copymode(target, draft)
    draft.replace(target)
