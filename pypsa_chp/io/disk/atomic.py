"""Writing that leaves either the old file or the whole new one."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pypsa_chp.errors import PricingError
from pypsa_chp.io.disk.text import PathLike


def check_file(path: PathLike) -> Path:
    """Refuse a path at which no file can be written. Return it with links followed."""
    with _writing(path):
        target = _resolved(path)
        if target.is_dir() or os.fspath(path).endswith(("/", os.sep)):
            raise PricingError(f"Cannot write {path}: it is a folder. Give a file name.")
        if target.exists() and not target.is_file():
            raise PricingError(f"Cannot write {path}: it is a pipe or a device.")
        if target.exists() and not os.access(target, os.W_OK):
            raise PricingError(f"Cannot write {path}: the file is read-only.")
        _try_folder(target.parent, path)
    return target


def check_folder(path: PathLike) -> Path:
    """Refuse a folder that can neither be written to nor created."""
    with _writing(path):
        target = _resolved(path)
        if target.exists() and not target.is_dir():
            raise PricingError(f"Cannot write into {path}: it is a file, not a folder.")
        _try_folder(target if target.exists() else target.parent, path)
    return target


@contextmanager
def new_file(path: PathLike) -> Iterator[Path]:
    """Yield a draft to write to, which replaces `path` if the block succeeds."""
    target = check_file(path)
    with _writing(path), _scratch(target.parent) as scratch:
        draft = Path(scratch, f"draft{target.suffix}")
        yield draft
        _publish(draft, target)


@contextmanager
def new_files(folder: PathLike) -> Iterator[Path]:
    """Yield a draft folder, whose files move into `folder` once all of them are written."""
    target = check_folder(folder)
    with _writing(folder), _scratch(target if target.exists() else target.parent) as scratch:
        drafts = Path(scratch, "draft")
        drafts.mkdir()
        yield drafts
        if target.exists():
            moves = [(draft, check_file(target / draft.name)) for draft in drafts.iterdir()]
            for draft, file in moves:
                _publish(draft, file)
        else:
            for draft in drafts.iterdir():
                _flush(draft)
            drafts.rename(target)


def _resolved(path: PathLike) -> Path:
    if not os.fspath(path):
        raise PricingError("An output path is empty.")
    return Path(os.path.realpath(Path(path).expanduser()))


def _scratch(folder: Path) -> tempfile.TemporaryDirectory[str]:
    """Make a hidden folder beside the target: a rename is atomic only within one file system."""
    return tempfile.TemporaryDirectory(prefix=".pypsa-chp-", dir=folder, ignore_cleanup_errors=True)


def _try_folder(folder: Path, path: PathLike) -> None:
    if not folder.is_dir():
        raise PricingError(f"Cannot write {path}: the folder {folder} does not exist.")
    _scratch(folder).cleanup()


def _flush(file: Path) -> None:
    with file.open("r+b") as stream:
        os.fsync(stream.fileno())


def _publish(draft: Path, target: Path) -> None:
    _flush(draft)
    if target.exists():
        shutil.copymode(target, draft)
    draft.replace(target)


@contextmanager
def _writing(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise PricingError(f"Cannot write {path}: {error.strerror or error}.") from error
