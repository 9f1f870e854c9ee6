"""The demo: sample a Gaussian on an annulus, and compare with the exact answers."""

import time

import jax
import numpy as np

import jaxreflect as rf

INNER, OUTER = 2.0, 3.0


def exact_mean(of_radius: np.ufunc) -> float:
    """Average a function of the radius by quadrature."""
    nodes, weights = np.polynomial.legendre.leggauss(32)
    r = INNER + (OUTER - INNER) * (nodes + 1) / 2
    return float(np.average(of_radius(r), weights=weights * r * np.exp(-(r**2) / 2)))


def main() -> None:
    """Run the demo."""
    print(f"jaxreflect {rf.__version__} on JAX {jax.__version__}, devices: {jax.devices()}")
    print(f"Target: a standard Gaussian on the annulus {INNER:g} <= |x| <= {OUTER:g}")
    annulus = rf.Ball([0, 0], OUTER) - rf.Ball([0, 0], INNER)
    for method in ("auto", "mirror"):
        seconds = []
        for seed in range(2):
            began = time.perf_counter()
            out = rf.sample(jax.random.key(seed), lambda x: -0.5 * x @ x, annulus, method=method)
            x = np.asarray(out.draws, float)
            seconds.append(time.perf_counter() - began)
        radius = np.linalg.norm(x, axis=-1)
        kind = (
            "the paper's walk, with a bias of the order of its step"
            if method == "mirror"
            else "exact"
        )
        print(f"\nmethod={out.method!r} ({kind})\n{'':10}{'estimate':>10}{'stderr':>9}{'exact':>9}")
        for name, values, exact in (
            ("E x[0]", x[..., 0], 0.0),
            ("E |x|", radius, exact_mean(np.positive)),
            ("E |x|^2", radius**2, exact_mean(np.square)),
        ):
            stderr = values.mean(axis=1).std(ddof=1) / len(values) ** 0.5
            print(f"{name:10}{values.mean():10.4f}{stderr:9.4f}{exact:9.4f}")
        steps, ess = radius.size * out.diagnostics.thin, out.diagnostics.ess_bulk
        print(
            f"{steps / seconds[1]:,.0f} steps/s and {ess / seconds[1]:,.0f} effective samples/s, "
            f"warm-up included; compilation took {seconds[0] - seconds[1]:.1f} s more"
        )


if __name__ == "__main__":
    main()
