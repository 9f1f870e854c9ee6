import doctest
import json

import jax
import jax.numpy as jnp

import jaxreflect as rf
from tests.helpers import output_of, python


def test_importing_loads_no_extra_and_changes_no_setting():
    code = """
import json, os, sys, jax
before = dict(os.environ), dict(jax.config.values)
import jaxreflect
assert before == (dict(os.environ), dict(jax.config.values))
jax.config.update("jax_num_cpu_devices", 3)  # fails if the back end has started
print(json.dumps(sorted({name.partition(".")[0] for name in sys.modules})))
"""
    extras = {
        "arviz",
        "blackjax",
        "cobra",
        "matplotlib",
        "numpyro",
        "optax",
        "pandas",
        "pymc",
        "tqdm",
    }
    assert not extras.intersection(json.loads(output_of(python(code))))


def test_the_demo_prints_estimates_beside_exact_values():
    out = output_of(python("from jaxreflect.__main__ import main; main()"))
    estimate, stderr, exact = map(float, out.split("E |x|^2")[1].split()[:3])
    assert exact == 5.5529 and abs(estimate - exact) < 4 * stderr < 0.03
    assert "Device" in out and "steps/s" in out


def test_the_examples_in_docstrings_run():
    runner, names = doctest.DocTestRunner(), {"jax": jax, "jnp": jnp, "rf": rf}
    for name in rf.__all__:
        for test in doctest.DocTestFinder(recurse=False).find(getattr(rf, name), name, globs=names):
            runner.run(test)
    assert (runner.failures, runner.tries > 0) == (0, True)
