"""The cache's folder: whether it can be trusted, and how it keeps to its size.

Loading an entry runs its code, so whoever can write to the folder can act as the user.
"""

import os
import re
import shlex
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import platformdirs

from ..storage import atomic
from . import terminal

_MOST_BYTES = 500 * 10**6
_HAS_OWNERS = hasattr(os, "geteuid")
# The command's programs and guesses, JAX's entries, and what an interrupted write leaves.
_ENTRY = re.compile(
    r"\w+_[0-9a-f]{32}\.program|[0-9a-f]{32}\.names|[\w.-]+-[0-9a-f]{64}-(cache|atime)|"
    + atomic.DRAFT_NAME
)
_MOVE = "set XDG_CACHE_HOME to a folder of your own"


class _Untrusted(Exception):
    """Says the cause and the remedy."""


@contextmanager
def opened() -> Iterator[Path | None]:
    """The folder for one command. None if it cannot be used; the command is then only slower."""
    root = _open()
    try:
        yield root
    finally:
        if root is not None:
            with suppress(OSError):
                _seal(root)
            with suppress(OSError):
                _evict(root)


def mark_used(entry: Path) -> None:
    """The time of last use is the mtime, since many file systems keep no atime."""
    with suppress(OSError):
        os.utime(entry)


def discard(root: Path, prefix: str) -> None:
    with suppress(OSError):
        for entry, _ in _entries(root):
            if entry.name.startswith(prefix):
                entry.unlink(missing_ok=True)


def _open() -> Path | None:
    try:
        home = Path(os.environ.get("XDG_CACHE_HOME", ""))
        named = home / "ftm-jax" if home.is_absolute() else platformdirs.user_cache_path("ftm-jax")
        # Only the real path is used from here on, so a link that changes later has no effect.
        root = named.resolve()
        _check(named, root)
        if not root.exists():
            # mkdir(parents=True) would leave the parents as open as the umask allows.
            for folder in (*reversed(root.parents), root):
                if not folder.exists():
                    folder.mkdir(mode=0o700, exist_ok=True)
            _check(named, root)  # in a parent such as /tmp, someone else may have been first
        if not (root.is_dir() and os.access(root, os.W_OK | os.X_OK)):
            return None
        _make_private(root)
    except _Untrusted as objection:
        terminal.warn(f"compiling without the cache in {named}: {objection}")
        return None
    except (OSError, RuntimeError):
        return None
    return root


def _check(named: Path, root: Path) -> None:
    """Raises if another user can write to the folder, or put another folder in its place."""
    if not _HAS_OWNERS:
        # Windows has access lists in place of modes, and by default they keep a profile private.
        if not root.is_relative_to(Path.home().resolve()):
            raise _Untrusted(f"it is outside your profile, so others may write to it; {_MOVE}")
        return
    # In a container, the system's folders may show an owner other than root.
    system = (0, os.stat("/").st_uid)
    for path in dict.fromkeys((*reversed(root.parents), root, *named.parents, named)):
        try:
            status = path.lstat()
        except FileNotFoundError:
            continue
        if status.st_uid != os.geteuid() and (path == root or status.st_uid not in system):
            raise _Untrusted(f"{path} belongs to another user; {_MOVE}")
        # In a sticky parent, others can add names but cannot replace the user's.
        sticky = path != root and status.st_mode & stat.S_ISVTX
        if stat.S_ISDIR(status.st_mode) and not sticky and _others_can_write(path, status):
            mend = f"run chmod go-w {shlex.quote(str(path))}, or " * (status.st_uid == os.geteuid())
            raise _Untrusted(f"other users can write to {path}; {mend}{_MOVE}")


def _others_can_write(path: Path, status: os.stat_result) -> bool:
    if status.st_mode & stat.S_IWOTH:
        return True
    if not status.st_mode & stat.S_IWGRP:
        return False
    # With an access list, the group's bits stand for everyone whom the list names.
    with suppress(OSError, AttributeError):
        if "system.posix_acl_access" in os.listxattr(path):
            return True
    return not _has_private_group(status)


def _has_private_group(status: os.stat_result) -> bool:
    """Many systems give each user a group of the same name, and a umask that lets it write."""
    import grp  # neither is on Windows
    import pwd

    try:
        owner, group = pwd.getpwuid(status.st_uid), grp.getgrgid(status.st_gid)
    except KeyError:
        return False
    return owner.pw_gid == group.gr_gid and {group.gr_name, *group.gr_mem} == {owner.pw_name}


def _make_private(root: Path) -> None:
    """Shuts others out, and removes what they may have written while the folder was open."""
    if not _HAS_OWNERS:
        return
    # JAX's new entries are as open as the umask allows, so nobody else may reach them.
    if root.stat().st_mode & 0o077:
        root.chmod(0o700)
    for entry, status in _entries(root):
        ours = stat.S_ISREG(status.st_mode) and status.st_uid == os.geteuid()
        if not ours or _others_can_write(entry, status):
            entry.unlink(missing_ok=True)


def _seal(root: Path) -> None:
    """Keeps what JAX wrote under a lax umask from being distrusted by the next command."""
    for entry, status in _entries(root):
        if _HAS_OWNERS and stat.S_ISREG(status.st_mode) and status.st_mode & 0o022:
            with suppress(FileNotFoundError):
                entry.chmod(0o600)


def _evict(root: Path) -> None:
    """Needs no lock: commands remove in the same order, and an entry that is gone is a miss."""
    entries = sorted(_entries(root), key=lambda pair: (pair[1].st_mtime_ns, pair[0]))
    excess = sum(status.st_size for _, status in entries) - _MOST_BYTES
    for entry, status in entries:
        if excess <= 0:
            return
        try:
            if entry.lstat().st_mtime_ns != status.st_mtime_ns:
                continue  # another command has just used it
            entry.unlink()
        except FileNotFoundError:
            pass  # another command has made this room
        except OSError:
            continue  # Windows keeps a file that is being read
        excess -= status.st_size


def _entries(root: Path) -> list[tuple[Path, os.stat_result]]:
    """The cache's own files. Anything else in the folder is left alone."""
    found = []
    for name in filter(_ENTRY.fullmatch, os.listdir(root)):
        with suppress(FileNotFoundError):
            status = (root / name).lstat()
            if not stat.S_ISDIR(status.st_mode):
                found.append((root / name, status))
    return found
