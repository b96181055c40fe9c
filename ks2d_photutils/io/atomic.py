"""Write output files whole or not at all."""

import os
import re
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..errors import InputError
from .fitsfile import FilePath

_SCRATCH = re.compile(r"[\\/]?\.ks2d-\w+[\\/]new")


def check_outputs(directory: FilePath, names: Iterable[str], *, overwrite: bool = False) -> None:
    """Refuse, before any work is done, files that could not or may not be written."""
    directory = Path(directory).expanduser()
    home = next(
        each for each in (directory, *directory.absolute().parents) if os.path.lexists(each)
    )
    if not home.is_dir():
        raise InputError(f"{home} is not a directory. Choose another place for the output.")
    if not os.access(home, os.W_OK | os.X_OK):
        raise InputError(f"{home} cannot be written to. Choose another place for the output.")
    for path in (directory / name for name in names):
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not an ordinary file. Choose another name for the output.")
        if os.path.lexists(path) and not overwrite:
            raise InputError(
                f"{path} exists. Choose another name, or replace it with --overwrite "
                "(overwrite=True in Python)."
            )


@contextmanager
def atomic_files(
    directory: FilePath, names: Iterable[str] = (), *, overwrite: bool = False
) -> Iterator[Path]:
    """Yield a scratch folder whose files all move into `directory` if the block succeeds.

    The `names` are checked on entry, and whatever was written is checked again at the end. After
    any failure, Ctrl-C included, `directory` is as it was; if it did not exist, it still does not.
    """
    directory = Path(directory).expanduser()
    check_outputs(directory, names, overwrite=overwrite)
    created = [each for each in (directory, *directory.parents) if not each.exists()]
    scratch = None
    try:
        with _uninterrupted():
            directory.mkdir(parents=True, exist_ok=True)
            scratch = Path(tempfile.mkdtemp(prefix=".ks2d-", dir=directory))
        (new := scratch / "new").mkdir()
        yield new
        written = sorted(
            path.relative_to(new).as_posix() for path in new.rglob("*") if path.is_file()
        )
        check_outputs(directory, written, overwrite=overwrite)
        for name in written:
            with (new / name).open("rb+") as file:
                os.fsync(file.fileno())
        with _uninterrupted():
            _move_all(written, new, directory, scratch / "old")
    except OSError as error:
        # The error's own file, and the directory of a nested block, are scratch that is removed.
        place, reason = _SCRATCH.sub("", str(directory)) or ".", error.strerror or error
        raise InputError(
            f"Nothing was written to {place}: {_SCRATCH.sub('', str(reason))}. "
            "Check its free space and permissions."
        ) from error
    finally:
        with _uninterrupted():
            if scratch is not None:
                shutil.rmtree(scratch, ignore_errors=True)
            for each in created:
                with suppress(OSError):  # it holds the output
                    each.rmdir()


@contextmanager
def atomic_file(path: FilePath, *, overwrite: bool = False) -> Iterator[Path]:
    """Yield a scratch path, with the same name, that becomes `path` if the block succeeds."""
    path = Path(path).expanduser()
    with atomic_files(path.parent, [path.name], overwrite=overwrite) as scratch:
        yield scratch / path.name


def _move_all(names: list[str], source: Path, directory: Path, backup: Path) -> None:
    backup.mkdir()
    moved = []
    try:
        for name in names:
            for folder in (directory, backup):
                (folder / name).parent.mkdir(exist_ok=True)
            if os.path.lexists(directory / name):
                # A link, not a move, so that a killed process never leaves the name empty.
                try:
                    os.link(directory / name, backup / name)
                except OSError:
                    shutil.copy2(directory / name, backup / name, follow_symlinks=False)
            os.replace(source / name, directory / name)
            moved.append(name)
    except OSError:
        for name in moved:
            if os.path.lexists(backup / name):
                os.replace(backup / name, directory / name)
            else:
                (directory / name).unlink()
        raise


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C and termination back until the block ends."""
    if threading.current_thread() is not threading.main_thread():
        yield  # only the main thread is ever interrupted
        return
    held: list[int] = []
    handlers = {
        number: signal.signal(number, lambda number, _: held.append(number))
        for number in (signal.SIGINT, signal.SIGTERM)
        if signal.getsignal(number) is not None
    }
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if held:
            signal.raise_signal(held[0])
