"""A damaged file raises `StorageError`, unless the damage missed all that it holds."""

import io
import json
import zipfile

import jax
import numpy as np
import pytest

import jaxreflect as rf
from jaxreflect.storage import archive
from tests.helpers import ROOT, UNIT_DISC

FIXTURES = ROOT / "tests" / "fixtures"
SPARE = {"resume:centre", "resume:method", "resume:anchor", "resume:singular"}
"""Not every file of samples has these, so their loss cannot be seen."""


def rewritten(name, path, changes):
    """Copy a fixture with sound checksums, and with some members changed, or dropped if `None`."""
    with np.load(FIXTURES / name) as archive, path.open("wb") as file:
        np.savez(file, **{k: x for k, x in (dict(archive) | changes).items() if x is not None})
    return path


def members(name):
    with np.load(FIXTURES / name) as archive:
        return archive.files


def test_every_flipped_byte_and_every_cut_is_found_or_harmless(tmp_path):
    arrays = {"a": np.arange(3.0), "b": np.ones(2, bool)}
    archive.write(path := tmp_path / "run", "samples", {}, arrays)
    sound, rng = path.read_bytes(), np.random.default_rng(0)
    for place in range(len(sound)):
        flipped = bytearray(sound)
        flipped[place] ^= 1 << rng.integers(8)
        path.write_bytes(flipped)
        try:
            np.testing.assert_equal(dict(archive.read(path, "samples")[1]), arrays)
        except rf.StorageError as error:
            assert "damaged" in str(error)
        assert archive.precision_of(path) == "unknown"
    for length in range(0, len(sound), 7):
        path.write_bytes(sound[:length])
        with pytest.raises(rf.StorageError, match="truncated"):
            archive.read(path, "samples")


def test_a_flipped_bit_in_the_header_of_a_long_array(tmp_path):
    """NumPy parses that header long before it comes to the checksum."""
    archive.write(path := tmp_path / "run", "samples", {}, {"a": np.zeros((100, 100))})
    sound = path.read_bytes()
    for old, new in ((b"(100, 100)", b"(100, 100("), (b"100), }" + b" " * 9, b"100000000000), }")):
        path.write_bytes(sound.replace(old, new))
        with pytest.raises(rf.StorageError, match="damaged"):
            archive.read(path, "samples")


def test_a_directory_that_hides_its_last_member(tmp_path):
    archive.write(path := tmp_path / "run", "samples", {}, {"a": np.zeros(1), "b": np.zeros(1)})
    contents = bytearray(path.read_bytes())
    contents[contents.rindex(b"a.npy") - 13] ^= 1  # the length of this entry's comment
    assert "b.npy" not in zipfile.ZipFile(io.BytesIO(contents)).namelist()
    path.write_bytes(contents)
    with pytest.raises(rf.StorageError, match="damaged"):
        archive.read(path, "samples")


@pytest.mark.parametrize("name", ["samples-v1.npz", "tempered-v2.npz", "averages-v2.npz"])
def test_a_result_that_lacks_a_member(name, tmp_path):
    for member in set(members(name)) - SPARE:
        with pytest.raises(rf.StorageError, match="damaged") as caught:
            rf.load(rewritten(name, tmp_path / "run", {member: None}))
        assert member in str(caught.value)


@pytest.mark.parametrize("member", ["start:method", "start:throttle/most", "start:logdensity"])
def test_a_checkpoint_that_lacks_a_member(member, tmp_path):
    path = rewritten("checkpoint-v2.npz", tmp_path / "run", {member: None})
    before, sizes = path.read_bytes(), {"num_chains": 4, "num_draws": 40}
    with pytest.raises(rf.StorageError, match=f"lacks '{member}'"):
        rf.sample(jax.random.key(0), lambda x: -0.5 * x @ x, UNIT_DISC, checkpoint=path, **sizes)
    assert path.read_bytes() == before


def test_members_that_do_not_fit_together(tmp_path):
    header = dict(archive.read(FIXTURES / "samples-v2.npz", "samples")[0])
    headers = [[], {"version": 2}, header | {"names": 3}, header | {"names": [[["a"], [5]]]}]
    changes = [{"jaxreflect": np.frombuffer(json.dumps(h).encode(), np.uint8)} for h in headers]
    changes += [{"draws": x} for x in (np.zeros(3), np.zeros((4, 39, 2)), np.array(["a"]))]
    for change in changes:
        with pytest.raises(rf.StorageError, match="damaged"):
            rf.load(rewritten("samples-v2.npz", tmp_path / "run", change))
