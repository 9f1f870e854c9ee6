"""Running a function of one chain through both back ends, and through NumPy."""

import jax
import numpy as np

from jaxreflect.backends.native import kernel, machine
from jaxreflect.backends.reference.evaluation import Evaluator


def natively(function, shared, own, width, compiler=None):
    """Map `function(*shared, *own)` over the leading axis of `own`."""
    single = [jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in own]
    closed = jax.make_jaxpr(function)(*shared, *single)
    parts, chains = kernel.Parts(len(shared), own=len(own)), len(own[0])
    built = kernel.build(compiler or machine.available(), closed, parts, width)
    assert built is not None, "a primitive has no rule"
    results = [np.empty((chains, 1, *s.shape), s.dtype) for s in built.outputs]
    built.prepare(built.share(shared), [], own, results)(0, chains)
    return [x[:, 0] for x in results]


def by_xla(function, shared, own):
    # The library that XLA calls for a large maximum passes over NaN, unlike XLA itself and NumPy.
    options = {"xla_cpu_experimental_ynn_fusion_type": ""}
    axes = (None,) * len(shared) + (0,) * len(own)
    mapped = jax.jit(jax.vmap(function, axes), compiler_options=options)
    return [np.asarray(x) for x in jax.tree.leaves(mapped(*shared, *own))]


def by_numpy(function, points):
    closed = jax.make_jaxpr(function)(points[0])
    results = [Evaluator(np.inf).run(closed, [x]) for x in points]
    return [np.stack(column) for column in zip(*results, strict=True)]
