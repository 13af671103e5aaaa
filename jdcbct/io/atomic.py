"""Outputs appear whole or not at all, and never in an input's place."""

import contextlib
import errno
import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from pathlib import Path

from jdcbct._util.errors import InputError

PathLike = str | os.PathLike[str]

STOP_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
_CAUSES = {
    errno.ENOSPC: "the disk is full (no space left on device); free some space, or choose another folder",
    errno.EDQUOT: "your disk quota is full; free some space, or choose another folder",
    errno.EFBIG: "the file is too large for the disk or for `ulimit -f`; raise that, or choose another disk",
}
_SCRATCH = ".jdcbct-"
_scratch_folders: set[Path] = set()
_waiting: ContextVar[list[tuple[Path, Path]] | None] = ContextVar("drafts and their outputs", default=None)


class _WriteError(InputError, OSError):
    """Callers may catch it as either."""


@contextlib.contextmanager
def _blaming(path: Path) -> Iterator[None]:
    """An `OSError` names the output, where it would name a scratch file or nothing."""
    try:
        yield
    except _WriteError:
        raise
    except OSError as error:
        cause = _CAUSES.get(error.errno or 0)
        if cause is None and error.filename and _SCRATCH not in str(error.filename):
            cause = str(error)  # an input that is read meanwhile
        elif cause is None:
            cause = f"{error.strerror or error}; check the disk, or choose another folder"
        raise _WriteError(f"cannot write {path}: {cause}") from None


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C and its like until the end of a short block."""
    numbers = STOP_SIGNALS if threading.current_thread() is threading.main_thread() else []
    caught: list[int] = []
    with contextlib.ExitStack() as afterwards:
        afterwards.callback(lambda: signal.raise_signal(caught[0]) if caught else None)
        for number in numbers:
            if callable(handler := signal.getsignal(number)):
                afterwards.callback(signal.signal, number, handler)
                signal.signal(number, lambda number, _: caught.append(number))
        yield


def check_output(path: PathLike, inputs: Iterable[PathLike | None] = (), folder: bool = False) -> None:
    """Refuse, before any long work, an output that cannot be written or that would destroy something."""
    path = Path(path)
    for source in inputs:
        if source is not None and path.exists() and Path(source).exists() and path.samefile(source):
            raise InputError(f"the output {path} is also an input; choose another output name")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: the folder {path.parent} does not exist; create it first")
    if folder and path.exists() and (not path.is_dir() or any(path.iterdir())):
        raise InputError(f"cannot write {path}: it exists and is not an empty folder; choose a new name")
    if not folder and path.exists() and not path.is_file():
        raise InputError(f"cannot write {path}: it is a folder or a device; give a file name")
    with _blaming(path), uninterrupted(), tempfile.TemporaryFile(prefix=_SCRATCH, dir=path.parent) as trial:
        trial.write(b"\0")


def check_outputs(paths: Iterable[PathLike | None], inputs: Iterable[PathLike | None]) -> None:
    """`check_output` for each file of one command, which must also differ from each other."""
    inputs, seen = list(inputs), set()
    for path in (Path(path) for path in paths if path is not None):
        check_output(path, inputs)
        if path.resolve() in seen:
            raise InputError(f"{path} is named for two outputs; they need different names")
        seen.add(path.resolve())


def discard_drafts(folders: Iterable[Path] = _scratch_folders) -> None:
    """Remove scratch folders; by default all, for a process that is about to end without unwinding."""
    with uninterrupted():
        for folder in list(folders):
            shutil.rmtree(folder, ignore_errors=True)
            _scratch_folders.discard(folder)


@contextlib.contextmanager
def together() -> Iterator[list[tuple[Path, Path]]]:
    """The outputs of the block appear at its end: all of them, or none."""
    if (waiting := _waiting.get()) is not None:
        yield waiting
        return
    token = _waiting.set(waiting := [])
    try:
        yield waiting
        with uninterrupted():
            _publish(waiting)
    finally:
        _waiting.reset(token)
        discard_drafts(draft.parent for draft, _ in waiting)


def _publish(waiting: list[tuple[Path, Path]]) -> None:
    """If a rename fails, those before it are undone."""
    with contextlib.ExitStack() as undo:
        for draft, path in waiting:
            with _blaming(path):
                if len(waiting) > 1 and path.exists():
                    older = draft.with_name(f"{_SCRATCH}older")
                    os.replace(path, older)
                    undo.callback(os.replace, older, path)
                os.replace(draft, path)
                undo.callback(os.replace, path, draft)
        undo.pop_all()


@contextlib.contextmanager
def atomic_output(path: PathLike, folder: bool = False) -> Iterator[Path]:
    """Yield a scratch path of the same name, which becomes `path` only if the block succeeds."""
    path = Path(path)
    check_output(path, folder=folder)
    with _blaming(path), contextlib.ExitStack() as on_failure:
        with uninterrupted():
            _scratch_folders.add(scratch := Path(tempfile.mkdtemp(prefix=_SCRATCH, dir=path.parent)))
            on_failure.callback(discard_drafts, [scratch])
        draft = scratch / path.name
        if folder:
            draft.mkdir()
        yield draft
        # A network disk may say only now that it is full, and a power cut must not leave a hole.
        for written in filter(Path.is_file, scratch.rglob("*")):
            with written.open("r+b") as file:
                os.fsync(file)
        with together() as waiting:
            waiting.append((draft, path))
            on_failure.pop_all()
