"""The host's view of a long run: a progress bar, and a checkpoint file."""

import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from types import TracebackType

import jax
import numpy as np

from jaxreflect.core import checks
from jaxreflect.core.host import float_type
from jaxreflect.core.types import Array, FilePath, Tree
from jaxreflect.errors import Interrupted, StorageError
from jaxreflect.storage import archive, identity

Upgrade = Callable[[identity.Problem, dict[str, Array]], tuple[identity.Problem, dict[str, Array]]]

_QUIET_SECONDS = 2.0


class Halted(Interrupted):
    """Ctrl-C, on its way up through the layers.

    Each turns `work` into its own terms. An entry point that has something to show for it raises
    `Interrupted` with that, and otherwise this reaches the user with no `result`.
    """

    def __init__(self, work: Tree = None) -> None:
        super().__init__()
        self.work = work


class Monitor:
    """Follows one call of an entry point through its runs.

    Args:
        progress: `None` shows a bar once the work has gone on for two seconds.
        checkpoint: The file to save to, and to resume from if it exists.
        identify: Describes the call at the points that the file holds, or at points of its own
            choice. A file from another problem is refused.
        every: Seconds between saves.
        upgrade: Rewrites the problem and the arrays of a version 1 file.
    """

    def __init__(
        self,
        progress: bool | None = False,
        checkpoint: FilePath | None = None,
        identify: Callable[[Array | None], identity.Problem] | None = None,
        every: float = 60.0,
        upgrade: Upgrade | None = None,
    ) -> None:
        self._progress, self._bar = progress, None
        self._label, self._total, self._done = "", 0, 0
        self._seconds = 0.0
        self._path = None if checkpoint is None else Path(checkpoint).expanduser()
        self._every = every
        self._arrays: dict[str, Array] = {}
        self._failure: StorageError | None = None
        self.result: object = None
        """The finished result, to hand over if the last save fails."""
        self._unsaved, self._due = False, time.monotonic() + every
        if self._path is None:
            return
        assert identify is not None
        self._identify = identify
        if self._path.exists():
            header, self._arrays = archive.read(self._path, "checkpoint")
            self._problem = header["problem"]
            if upgrade is not None and header["version"] == 1:
                self._problem, self._arrays = upgrade(self._problem, self._arrays)
            identity.check_same(identify, self._problem, f"checkpoint {str(self._path)!r}")
        else:
            self._problem = identity.stored(identify(None))
            self._flush()  # find out now if the file cannot be written
            if self._failure is not None:
                raise self._failure

    def __enter__(self) -> "Monitor":
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        self._close_bar()
        if self._unsaved and self._failure is None:
            self._flush()
        if self._failure is not None:
            self._failure.result = getattr(error, "result", self.result)
            raise self._failure from self._failure.__cause__

    def begin(self, label: str, total: int) -> None:
        """Start a stage of `total` steps, summed over chains."""
        self._close_bar()
        self._label, self._total, self._done = label, int(total), 0

    def advance(self, steps: int, seconds: float) -> None:
        """Count steps as done, in a time that leaves out compilation."""
        self._done += steps
        self._seconds += seconds
        wanted = self._seconds > _QUIET_SECONDS if self._progress is None else self._progress
        if self._bar is not None:
            self._bar.update(steps)
        elif wanted and jax.process_index() == 0:
            from tqdm import tqdm

            options = {"unit": " steps", "unit_scale": True, "leave": False}
            self._bar = tqdm(
                desc=self._label, total=self._total or None, initial=self._done, **options
            )  # type: ignore[call-overload]

    def _close_bar(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    @property
    def saves(self) -> bool:
        """Whether there is a checkpoint file."""
        return self._path is not None

    def describe_at(self, points: Array) -> None:
        """From now on, know the problem by these points."""
        if self.saves:
            self._problem = identity.stored(self._identify(points))

    def is_due(self) -> bool:
        """Tell whether it is time to save."""
        return self.saves and time.monotonic() >= self._due

    def entries(self, name: str) -> dict[str, Array]:
        """Return the arrays that were kept under `name`."""
        pairs = (key.partition(":") for key in self._arrays)
        return {rest: self._arrays[f"{own}:{rest}"] for own, _, rest in pairs if own == name}

    def recall(self, name: str, template: Tree) -> Tree | None:
        """Return what was kept under `name`, in the structure of `template`."""
        entries = self.entries(name)
        return archive.unflatten(entries, template, "") if entries else None

    def forget(self, prefix: str) -> None:
        """Drop what was kept under every name that starts so."""
        self._arrays = {k: v for k, v in self._arrays.items() if not k.startswith(prefix)}

    def keep(
        self, name: str, tree: Tree, *, replacing: str | None = None, flush: bool = False
    ) -> None:
        """Put a pytree in the checkpoint, and write the file if asked or if it is time."""
        if not self.saves or self._failure is not None:
            return
        kept = {k: v for k, v in self._arrays.items() if not k.startswith(f"{replacing}:")}
        self._arrays = kept | archive.flatten(jax.tree.map(np.asarray, tree), f"{name}:")
        self._unsaved = True
        if flush or self.is_due():
            self._flush()
            if self._failure is not None and not isinstance(sys.exception(), KeyboardInterrupt):
                raise Halted  # each layer then packs up its work, and `__exit__` says why

    def _flush(self) -> None:
        assert self._path is not None
        began = time.monotonic()
        try:
            if jax.process_index() == 0:
                archive.write(self._path, "checkpoint", {"problem": self._problem}, self._arrays)
        except StorageError as failure:
            self._failure = failure
        # However large the file grows, saving takes at most a fifth of the time.
        self._due = time.monotonic() + max(self._every, 4 * (time.monotonic() - began))
        self._unsaved = False


def open_monitor(
    progress: bool | None,
    checkpoint: FilePath | None,
    every: float,
    identify: Callable[[Array | None], identity.Problem],
    eager: bool,
    upgrade: Upgrade | None = None,
) -> Monitor:
    """Return the monitor for a user's `progress`, `checkpoint` and `checkpoint_every`."""
    if checkpoint is None:
        return Monitor(progress)
    if not isinstance(checkpoint, str | os.PathLike):
        raise TypeError(f"checkpoint is {checkpoint!r:.80}; pass the path of a file")
    if not eager:
        raise TypeError("checkpoint writes a file, so it cannot be used under jit, vmap or grad")
    if (every := float(checks.scalar(every, "checkpoint_every"))) < 0:
        raise ValueError(f"checkpoint_every is {every:g}; pass a number of seconds")
    precision = {"precision": float_type().name}
    return Monitor(
        progress, checkpoint, lambda points: identify(points) | precision, every, upgrade
    )
