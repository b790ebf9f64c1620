"""Files that appear whole or not at all."""

import errno
import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

DRAFT_NAME = r"\.ftm-[0-9a-f]{16}\.tmp"


@contextmanager
def _draft(target: Path, mode: int) -> Iterator[tuple[Path, BinaryIO]]:
    """A new file beside the target, which is removed unless it has been renamed."""
    draft = target.with_name(f".ftm-{secrets.token_hex(8)}.tmp")
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield draft, file
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def _target(path: Path) -> Iterator[tuple[Path, os.stat_result | None]]:
    """Where links lead, and what is there now. Errors name the path, and never the draft."""
    try:
        target = Path(os.path.realpath(path))
        try:
            old = target.stat()
        except FileNotFoundError:
            old = None
        if old is None:
            if not target.parent.is_dir():
                raise OSError(errno.ENOENT, "its folder does not exist")
        elif stat.S_ISDIR(old.st_mode):
            raise OSError(errno.EISDIR, "it is a folder, not a plain file")
        elif not stat.S_ISREG(old.st_mode):
            raise OSError(errno.EINVAL, "it is not a plain file")
        elif not (old.st_mode & 0o222 and os.access(target, os.W_OK)):
            raise OSError(errno.EACCES, "it is read-only")  # which would not stop a rename
        yield target, old
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None


def probe(path: Path) -> None:
    """Raises the OSError that `write` would, short of a full disk."""
    with _target(path) as (target, _), _draft(target, 0o600):
        pass


def write(path: Path, content: bytes) -> None:
    """A file that is replaced keeps its permissions, and its group and owner if that is allowed."""
    with _target(path) as (target, old), _draft(target, 0o600 if old else 0o666) as (draft, file):
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
        file.close()
        if old:
            with suppress(OSError, AttributeError):  # Windows has no chown
                os.chown(draft, -1, old.st_gid)
                os.chown(draft, old.st_uid, -1)
            with suppress(PermissionError):  # some file systems have no modes
                draft.chmod(stat.S_IMODE(old.st_mode))
        draft.replace(target)


def write_private(path: Path, content: bytes) -> None:
    """For a cache: only the owner may read it, and nothing waits for the disk."""
    target = path.resolve()
    with _draft(target, 0o600) as (draft, file):
        file.write(content)
        file.close()
        draft.replace(target)
