import fcntl
import os

import numpy as np
import pytest

from jaxreflect import precision
from jaxreflect.core.host import float_type
from jaxreflect.errors import StorageError
from jaxreflect.storage import archive
from jaxreflect.storage.drafts import replacing


@pytest.mark.parametrize(
    ("slow", "quick"), [("run.npz", "run"), ("run", "run.npz"), ("run", "run")]
)
def test_a_save_leaves_the_draft_of_another_alone(slow, quick, tmp_path):
    with replacing(tmp_path / slow) as file:
        file.write(b"slow")
        archive.write(tmp_path / quick, "samples", {}, {"x": np.arange(3)})
        assert archive.read(tmp_path / quick, "samples")[1]["x"].tolist() == [0, 1, 2]
    assert (tmp_path / slow).read_bytes() == b"slow"
    assert {path.name for path in tmp_path.iterdir()} == {slow, quick}


def test_only_this_files_abandoned_drafts_are_swept(tmp_path):
    others = {".run.npz.12.part", ".run.1.12.part", ".run.notes.part"}
    for name in (*others, ".run.12.part"):
        (tmp_path / name).touch()
    with replacing(tmp_path / "run"):
        pass
    assert {path.name for path in tmp_path.iterdir()} == {*others, "run"}


def test_a_failed_save_keeps_the_old_file_and_leaves_no_draft(tmp_path):
    (path := tmp_path / "run").write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt), replacing(path) as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == b"old"


@pytest.mark.parametrize("mode", [0o600, 0o664, None])
def test_a_link_stays_and_its_target_keeps_its_mode(mode, tmp_path):
    (tmp_path / "store").mkdir()
    target, middle, link = tmp_path / "store" / "run", tmp_path / "middle", tmp_path / "latest"
    middle.symlink_to("store/run")
    link.symlink_to("middle")
    if mode is not None:
        target.write_bytes(b"old")
        target.chmod(mode)
    with replacing(link) as file:
        file.write(b"new")
        (draft,) = target.parent.glob(".run.*.part")
        assert mode is None or draft.stat().st_mode & 0o777 & ~mode == 0
    assert link.is_symlink() and middle.is_symlink() and target.read_bytes() == b"new"
    (plain := tmp_path / "plain").touch()
    assert target.stat().st_mode & 0o777 == (mode or plain.stat().st_mode & 0o777)


def test_a_checkpoint_that_turns_to_float64_keeps_its_link(tmp_path):
    (link := tmp_path / "latest").symlink_to("run")

    def job():
        archive.write(link, "checkpoint", {"problem": {"precision": float_type().name}}, {})
        precision.widen()

    assert precision.in_enough_precision(job, link)[1]
    assert link.is_symlink() and archive.precision_of(tmp_path / "run") == "float64"


def test_only_a_file_is_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "loop").symlink_to("loop")
    for name, cause in (("pipe", "not a file"), (".", "not a file"), ("loop", "symbolic links")):
        with pytest.raises(StorageError, match=cause):
            archive.write(tmp_path / name, "samples", {}, {})
    assert (tmp_path / "pipe").is_fifo() and (tmp_path / "loop").is_symlink()


def test_a_draft_is_written_through_the_descriptor_that_locks_it(tmp_path, monkeypatch):
    """On an SMB mount, a write through any other fails."""
    locked, flock = [], fcntl.flock

    def record(file, how):
        locked.append(file.fileno())
        flock(file, how)

    monkeypatch.setattr(fcntl, "flock", record)
    with replacing(tmp_path / "run") as file:
        assert locked == [file.fileno()]
