"""Replacing a file whole, while other threads and processes write in the same folder.

Each writer has a draft of its own, which it locks. The system releases the lock when the writer
dies, so a draft that can be locked is one that nobody will finish.
"""

import contextlib
import os
import re
import secrets
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

if sys.platform != "win32":  # there, a file that is open cannot be deleted
    import fcntl


@contextlib.contextmanager
def _new_draft(path: Path) -> Iterator[Path]:
    """Make an empty draft that no other writer will delete, and remove what is left of it."""
    while True:
        draft = path.with_name(f".{path.name}.{secrets.randbits(48)}.part")
        with draft.open("xb") as lock:
            try:
                if sys.platform == "win32":
                    lock.close()  # or it could not be renamed
                else:
                    with contextlib.suppress(OSError):  # some file systems have no locks
                        fcntl.flock(lock, fcntl.LOCK_EX)
                if draft.exists():  # or it was swept away before it was locked
                    yield draft
                    return
            finally:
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


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Open a file that takes the place of `path` once it is complete and on the disk."""
    with _new_draft(path) as draft:
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    with contextlib.suppress(OSError):
        _sweep(path)
