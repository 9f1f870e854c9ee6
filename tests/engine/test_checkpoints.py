import errno
import json
import os
import signal
import time

import jax.numpy as jnp
import numpy as np
import pytest

import jaxreflect as rf
from bench.problems import gaussian
from jaxreflect.engine import monitor, pool
from tests.helpers import BROWNIAN, ROOT, UNIT_DISC, assert_estimates, output_of, python

FIXTURES = ROOT / "tests" / "fixtures"
MEAN_SQUARE = (2 - 3 * np.exp(-0.5)) / (1 - np.exp(-0.5))  # of a Gaussian on the unit disc


def sample(key, logdensity=gaussian, domain=UNIT_DISC, **options):
    return rf.sample(key, logdensity, domain, **{"num_chains": 64, "num_draws": 200} | options)


def average(key, **options):
    observables = (lambda x: {"square": x @ x, "point": (x,)}), lambda z: z[0]
    sizes = {"t1": 20, "step_size": 0.01, "num_chains": 384}
    return rf.time_average(
        key, rf.langevin(gaussian), UNIT_DISC, [0, 0], *observables, **sizes | options
    )


def interrupt_after(monkeypatch, bursts):
    """Press Ctrl-C after some bursts of the engine."""
    calls = iter(range(bursts, -1000, -1))

    def advance(self, steps, seconds):
        if next(calls, None) == 0:
            raise KeyboardInterrupt

    monkeypatch.setattr("jaxreflect.engine.bursts._BURST_SECONDS", 0)
    monkeypatch.setattr(monitor.Monitor, "advance", advance)


@pytest.mark.parametrize(("method", "bursts"), [("auto", 30), ("auto", 150), ("mirror", 250)])
def test_an_interrupted_sample_keeps_its_draws_and_resumes(
    key, tmp_path, monkeypatch, method, bursts
):
    whole = sample(key, method=method)
    interrupt_after(monkeypatch, bursts)
    with pytest.raises(rf.Interrupted) as caught:
        sample(key, method=method, checkpoint=tmp_path / "run")
    if bursts > 100:
        so_far = caught.value.result.draws
        assert 0 < so_far.shape[1] < 200
        np.testing.assert_array_equal(so_far, whole.draws[:, : so_far.shape[1]])
    resumed = sample(key, method=method, checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(resumed.draws, whole.draws)


@pytest.mark.parametrize("bursts", [40, 100])
def test_an_interrupted_average_keeps_its_sums_and_resumes(key, tmp_path, monkeypatch, bursts):
    monkeypatch.setattr(pool, "_WAVE_CHAINS", 128)
    whole = average(key).interior
    interrupt_after(monkeypatch, bursts)
    with pytest.raises(rf.Interrupted) as caught:
        average(key, checkpoint=tmp_path / "run")
    so_far = caught.value.result.interior
    assert whole.stderr["square"] < so_far.stderr["square"] < 0.01
    assert abs(so_far.value["square"] - whole.value["square"]) < 4 * so_far.stderr["square"]
    assert (
        average(key, checkpoint=tmp_path / "run").interior.value["square"] == whole.value["square"]
    )


def interrupted(monkeypatch, bursts, call):
    with monkeypatch.context() as patch, pytest.raises(rf.Interrupted) as caught:
        interrupt_after(patch, bursts)
        call()
    return caught.value.result


def test_interrupted_surface_draws_and_expectations_are_usable(key, monkeypatch):
    surface = lambda: rf.sample_boundary(key, gaussian, UNIT_DISC, 10**6, num_chains=64)
    assert interrupted(monkeypatch, 5, surface) is None  # still in warm-up
    draws = interrupted(monkeypatch, 300, surface).draws
    assert 1000 < len(draws) < 10**5
    np.testing.assert_allclose(np.linalg.norm(draws, axis=1), 1, atol=1e-5)

    square = lambda: rf.expectation(
        key, lambda x: x @ x, gaussian, UNIT_DISC, num_chains=64, num_draws=10**9
    )
    assert_estimates(interrupted(monkeypatch, 200, square), MEAN_SQUARE, sharper_than=0.002)


def test_an_interrupted_second_order_run_keeps_the_times_it_passed(key, monkeypatch):
    sizes = {"step_size": 0.25, "num_paths": 8, "order": 2, "save_at": np.arange(1, 21) / 20}
    simulate = lambda: rf.simulate(key, BROWNIAN, rf.Ball([0, 0], 2), [1.9, 0], **sizes)
    so_far = interrupted(monkeypatch, 10, simulate)
    assert 0 < len(so_far.times) < 20
    np.testing.assert_array_equal(so_far.saved, simulate().saved[:, : len(so_far.times)])
    np.testing.assert_array_equal(so_far.final, so_far.saved[:, -1])


CHILD = """
import signal, sys, time
import jax, numpy as np
import jaxreflect as rf
from jaxreflect.engine import bursts, monitor

bursts._BURST_SECONDS, monitor.Monitor.is_due = 0, lambda self: True  # save after every 32 steps
jax.config.update("jax_compilation_cache_dir", sys.argv[1] + ".cache")
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
savez, writes = np.savez, []

def slow_savez(file, **arrays):
    savez(file, **arrays)
    writes.append(1)
    if arrays.get("draws0:kept", 0) > 0:
        print("running", flush=True)
    if len(writes) == int(sys.argv[2]):  # stall with half of the draft written
        file.truncate(file.tell() // 2)
        print("writing", flush=True)
        time.sleep(60)

np.savez = slow_savez
try:
    rf.sample(jax.random.key(0), lambda x: -0.5 * x @ x, rf.Ball([0, 0], 1), num_chains=64,
              num_draws=int(sys.argv[3]), thin=200, checkpoint=sys.argv[1], checkpoint_every=0)
except rf.Interrupted as stop:
    print(stop.result.draws.shape[1])
"""


def wait_for(child, word):
    while (line := child.stdout.readline().strip()) != word:
        assert line, child.stderr.read()


def test_a_killed_run_resumes_to_the_same_draws(key, tmp_path):
    path, rng = tmp_path / "run.npz", np.random.default_rng(0)
    for stall, word in ((3, "writing"), (0, "running"), (2, "writing"), (0, "running")):
        with python(CHILD, path, stall, 600) as child:
            wait_for(child, word)
            time.sleep(rng.uniform(0, 0.2))
            child.kill()
        assert child.returncode == -signal.SIGKILL
    options = {"num_draws": 600, "thin": 200}
    np.testing.assert_array_equal(
        sample(key, checkpoint=path, **options).draws, sample(key, **options).draws
    )
    assert sorted(p.name for p in tmp_path.iterdir()) == ["run.npz", "run.npz.cache"]


def test_a_real_ctrl_c_leaves_the_draws_so_far(tmp_path):
    child = python(CHILD, tmp_path / "run", 0, 10**6)
    wait_for(child, "running")
    time.sleep(0.5)
    child.send_signal(signal.SIGINT)
    assert 0 < int(output_of(child, 30).split()[-1]) < 10**6


@pytest.fixture
def saved(key, tmp_path):
    sample(key, checkpoint=tmp_path / "run")
    return tmp_path / "run"


def assert_refused(call, path, message):
    before = path.read_bytes()
    with pytest.raises(rf.StorageError, match=message):
        call()
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"logdensity": lambda x: -0.51 * x @ x}, "logdensity"),
        ({"domain": rf.Ball([0, 0], 1.01)}, "domain"),
        ({"domain": rf.Ball([0, 0, 0], 1)}, "dim"),
        ({"num_chains": 32}, "num_chains"),
    ],
)
def test_another_problems_checkpoint_is_refused(key, saved, change, name):
    assert_refused(
        lambda: sample(key, checkpoint=saved, **change), saved, f"different problem: {name} changed"
    )


def test_damaged_and_newer_files_are_refused(key, saved):
    contents = saved.read_bytes()
    assert_refused(lambda: average(key, checkpoint=saved), saved, "different problem")
    assert_refused(lambda: rf.load(saved), saved, "pass it as checkpoint=")
    flipped = bytearray(contents)
    flipped[len(contents) // 2] ^= 1
    for damaged in (contents[: len(contents) // 2], b"", b"chain,draw\n", bytes(flipped)):
        saved.write_bytes(damaged)
        assert_refused(lambda: sample(key, checkpoint=saved), saved, "truncated, damaged or not")
    with saved.open("wb") as file:
        np.savez(file, jaxreflect=np.frombuffer(json.dumps({"version": 3}).encode(), np.uint8))
    assert_refused(lambda: rf.load(saved), saved, "version 3.*upgrade")


def test_a_full_disk_damages_nothing(key, saved, monkeypatch):
    out = sample(key)

    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    assert_refused(lambda: out.save(saved), saved, "No space left")
    with pytest.raises(rf.StorageError, match="No space left") as caught:
        sample(key, checkpoint=saved)
    np.testing.assert_array_equal(caught.value.result.draws, out.draws)


def test_an_unwritable_checkpoint_fails_before_the_run(key, tmp_path):
    with pytest.raises(rf.StorageError, match="cannot write"):
        sample(key, checkpoint=tmp_path / "missing" / "run", num_draws=10**6, thin=10**4)


@pytest.mark.parametrize("method", ["auto", "mirror"])
def test_saved_draws_extend_to_the_longer_run(key, tmp_path, method):
    sample(key, num_draws=120, method=method).save(tmp_path / "draws")
    longer = sample(key, num_draws=80, extend=rf.load(tmp_path / "draws"))
    np.testing.assert_array_equal(longer.draws, sample(key, method=method).draws)
    with pytest.raises(rf.StorageError, match="extend is from a different problem"):
        sample(key, lambda x: -jnp.sum(x**4), extend=longer)


def test_chunks_are_the_draws_of_one_run(key):
    chunks = rf.sample_chunks(key, gaussian, UNIT_DISC, chunk_size=80, num_draws=200, num_chains=64)
    np.testing.assert_array_equal(
        np.concatenate([c.draws for c in chunks], axis=1), sample(key).draws
    )


def test_a_saved_average_extends_with_more_chains(key, tmp_path):
    average(key, num_chains=256).save(tmp_path / "average")
    more, whole = average(key, num_chains=128, extend=rf.load(tmp_path / "average")), average(key)
    np.testing.assert_allclose(
        more.interior.value["point"][0], whole.interior.value["point"][0], atol=1e-6
    )
    assert more.kappa.value == pytest.approx(float(whole.kappa.value), rel=1e-5)
    assert more.kappa.stderr == pytest.approx(float(whole.kappa.stderr), rel=0.3)
