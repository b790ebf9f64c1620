"""The command's output files, whose paths are checked before the long work."""

from pathlib import Path

from ..storage.atomic import probe, write

__all__ = ["check_plot", "check_writable", "write"]

_PICTURES = (".png", ".svg", ".pdf")


def check_writable(flag: str, path: Path | None, *others: Path | None) -> None:
    """`others` are the command's other files."""
    if path is None:
        return
    if any(other is not None and other.resolve() == path.resolve() for other in others):
        raise ValueError(f"{flag} {path} would overwrite another file of this command")
    try:
        probe(path)
    except OSError as error:
        raise ValueError(f"{flag} cannot write {path}: {error.strerror}") from None


def check_plot(path: Path | None, *others: Path | None) -> None:
    if path is not None and path.suffix.lower() not in _PICTURES:
        raise ValueError(f"--plot {path} must end in one of {', '.join(_PICTURES)}")
    check_writable("--plot", path, *others)
