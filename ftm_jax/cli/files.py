"""Output files, which appear whole or not at all."""

import os
import secrets
from pathlib import Path

_PICTURES = (".png", ".svg", ".pdf")
DRAFT_NAME = r"\.ftm-[0-9a-f]{16}\.tmp"


def _draft(path: Path) -> Path:
    return path.with_name(f".ftm-{secrets.token_hex(8)}.tmp")


def check_writable(flag: str, path: Path | None, *others: Path | None) -> None:
    """Refuses a path before the long work. `others` are the command's other files."""
    if path is None:
        return
    target = path.resolve()
    if any(other is not None and other.resolve() == target for other in others):
        raise ValueError(f"{flag} {path} would overwrite another file of this command")
    if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
        raise ValueError(f"{flag} cannot write {path}: it is read-only, or not a plain file")
    draft = _draft(target)
    try:
        draft.touch(exist_ok=False)
    except OSError as error:
        raise ValueError(f"{flag} cannot write {path}: {error.strerror}") from None
    draft.unlink()


def check_plot(path: Path | None, *others: Path | None) -> None:
    if path is not None and path.suffix.lower() not in _PICTURES:
        raise ValueError(f"--plot {path} must end in one of {', '.join(_PICTURES)}")
    check_writable("--plot", path, *others)


def write(path: Path, content: bytes, mode: int = 0o666) -> None:
    """The umask narrows `mode`."""
    target = path.resolve()
    draft = _draft(target)
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(content)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
