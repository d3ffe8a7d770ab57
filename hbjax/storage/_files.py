"""Writing a file so that it appears whole, and stays the file that it was."""

import contextlib
import errno
import os
import secrets
import shutil
import stat
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import IO

_SUFFIX = ".hbjax-draft"
# A draft is locked before it is written to. An empty one is left alone for so many seconds.
_GRACE = 60


def _lock(stream: IO[bytes]) -> None:
    """It raises if another save holds the file. Windows needs none: it removes no open file."""
    if sys.platform != "win32":
        import fcntl

        fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _remove_abandoned_drafts(folder: Path) -> None:
    """Remove the drafts of saves that were killed, whose locks went with them."""
    for draft in folder.glob(f".*{_SUFFIX}"):
        with contextlib.suppress(OSError):
            about = draft.lstat()
            begun = about.st_size > 0 or time.time() - about.st_mtime > _GRACE
            if stat.S_ISREG(about.st_mode) and begun:
                with open(draft, "rb") as stream:
                    _lock(stream)
                draft.unlink()


def _made_like(draft: Path, path: Path) -> bool:
    """Give the draft the owner and permissions of an earlier file; False if it cannot have them."""
    if not path.exists():
        return True
    if not os.access(path, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
    earlier = path.stat()
    now = draft.stat()
    try:
        if (earlier.st_uid, earlier.st_gid) != (now.st_uid, now.st_gid):
            os.chown(draft, earlier.st_uid, earlier.st_gid)
    except PermissionError:
        draft.chmod(0o600)
        return False
    shutil.copystat(path, draft)
    return earlier.st_nlink == 1  # other names would keep the old content


def _copy(source: IO[bytes], path: Path) -> None:
    source.seek(0)
    with open(path, "wb") as target:
        shutil.copyfileobj(source, target)


@contextlib.contextmanager
def _beside(path: Path) -> Iterator[IO[bytes]]:
    _remove_abandoned_drafts(path.parent)
    draft = path.with_name(f".{secrets.token_hex(8)}{_SUFFIX}")
    try:
        with open(draft, "x+b") as stream:
            with contextlib.suppress(OSError):  # some file systems have no locks
                _lock(stream)
            replaceable = _made_like(draft, path)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
            if not replaceable:
                return _copy(stream, path)
            if sys.platform == "win32":  # it renames no open file
                stream.close()
            os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A stream that becomes the file when it is complete, and otherwise never.

    A plain file is replaced at once. A pipe, a device, or a file that a new one could not stand in
    for is written through instead.
    """
    try:
        if path.exists() and not path.is_file():
            with tempfile.TemporaryFile() as stream:
                yield stream
                _copy(stream, path)
        else:
            with _beside(path.resolve()) as stream:
                yield stream
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
