"""Statistical assertions. A tolerance is four standard errors, plus any known bias."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np

import jaxreflect as rf

ROOT = Path(__file__).parent.parent
BROWNIAN = rf.ReflectedSDE(0, 1)
UNIT_DISC = rf.Ball([0, 0], 1)


def assert_estimates(estimate, truth, *, bias=0.0, sharper_than):
    """Check an `Estimate`, and that its error is small enough for the check to mean something."""
    assert np.all(np.asarray(estimate.stderr) < sharper_than), estimate
    assert np.all(np.abs(estimate.value - np.asarray(truth)) <= 4 * estimate.stderr + bias), (
        estimate
    )


def mean_of(values):
    """Average independent items along the first axis."""
    values = np.asarray(values, float)
    return rf.Estimate(values.mean(axis=0), values.std(axis=0, ddof=1) / len(values) ** 0.5)


def chain_mean(values):
    """Average an array of shape (chains, draws, ...), with the error from the chains' spread."""
    return mean_of(np.asarray(values, float).mean(axis=1))


def fitted_order(steps, errors):
    return np.polyfit(np.log(steps), np.log(np.abs(errors)), 1)[0]


def python(code, *args, **env):
    """Start a fresh interpreter."""
    return subprocess.Popen(
        [sys.executable, "-c", code, *map(str, args)],
        env=os.environ | {"PYTHONPATH": str(ROOT)} | env,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def output_of(process, timeout=300):
    try:
        out, err = process.communicate(timeout=timeout)
    finally:
        process.kill()
    assert process.returncode == 0, err
    return out
