"""Replacing a file whole, while other threads and processes write in the same folder.

Each writer has a draft of its own, which it locks. The system releases the lock when the writer
dies, so a draft that can be locked is one that nobody will finish. On an SMB mount a lock bars all
other descriptors, so the draft is written through the one that holds it.
"""

import contextlib
import errno
import os
import re
import secrets
import stat
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

if sys.platform != "win32":  # there, a file that is open cannot be deleted
    import fcntl

_OWNER = stat.S_IRUSR | stat.S_IWUSR
_USUAL = 0o666
"""The mode that `open` asks for, from which the umask takes its part."""


@contextlib.contextmanager
def _new_draft(path: Path, mode: int) -> Iterator[tuple[Path, BinaryIO]]:
    """Open an empty draft that no other writer will delete, and remove what is left of it."""
    while True:
        draft = path.with_name(f".{path.name}.{secrets.randbits(48)}.part")
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            try:
                if sys.platform != "win32":
                    with contextlib.suppress(OSError):  # some file systems have no locks
                        fcntl.flock(file, fcntl.LOCK_EX)
                if draft.exists():  # or it was swept away before it was locked
                    yield draft, file
                    return
            finally:
                with contextlib.suppress(OSError):  # a full disk fails the last flush too
                    file.close()
                with contextlib.suppress(OSError):
                    draft.unlink(missing_ok=True)


def _sweep(path: Path) -> None:
    """Delete the drafts of this very path whose writers were killed."""
    name = re.compile(rf"\.{re.escape(path.name)}\.[0-9]+\.part")
    for draft in filter(lambda entry: name.fullmatch(entry.name), path.parent.iterdir()):
        with contextlib.suppress(OSError), contextlib.ExitStack() as held:
            if sys.platform != "win32":
                fcntl.flock(held.enter_context(draft.open("r+b")), fcntl.LOCK_EX | fcntl.LOCK_NB)
            draft.unlink()


def _status(path: Path) -> os.stat_result | None:
    """Return the status of the file to be replaced, if there is one."""
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    if not stat.S_ISREG(status.st_mode):
        raise OSError(errno.EINVAL, "it is a folder, a device or a pipe, and not a file")
    return status


def _inherit(file: BinaryIO, old: os.stat_result) -> None:
    """Give a draft the owner, group and mode of the old file, as far as the system allows."""
    if sys.platform != "win32":
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
            with contextlib.suppress(OSError):
                os.fchown(file.fileno(), owner, group)
        with contextlib.suppress(OSError):
            os.fchmod(file.fileno(), stat.S_IMODE(old.st_mode))


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Open a file that takes the place of `path` once it is complete and on the disk.

    A symbolic link stays, and its target is replaced.
    """
    path = Path(os.path.realpath(path))
    old = _status(path)
    with _new_draft(path, _USUAL if old is None else _OWNER) as (draft, file):
        yield file
        file.flush()
        if old is not None:
            _inherit(file, old)
        os.fsync(file.fileno())
        if sys.platform == "win32":
            file.close()  # or it could not be renamed
        draft.replace(path)
    with contextlib.suppress(OSError):
        _sweep(path)
