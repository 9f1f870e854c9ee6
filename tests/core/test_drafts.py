import numpy as np
import pytest

from jaxreflect.core import storage
from jaxreflect.core.drafts import replacing


@pytest.mark.parametrize(
    ("slow", "quick"), [("run.npz", "run"), ("run", "run.npz"), ("run", "run")]
)
def test_a_save_leaves_the_draft_of_another_alone(slow, quick, tmp_path):
    with replacing(tmp_path / slow) as file:
        file.write(b"slow")
        storage.write(tmp_path / quick, "samples", {}, {"x": np.arange(3)})
        assert storage.read(tmp_path / quick, "samples")[1]["x"].tolist() == [0, 1, 2]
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
