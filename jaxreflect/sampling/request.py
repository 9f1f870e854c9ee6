"""Checking the arguments of a sampling call, and warming up for it."""

import json

import numpy as np

from jaxreflect.core import checks
from jaxreflect.core.host import float_type, is_eager, is_traced
from jaxreflect.core.types import Array, Key, Numbers, Tree
from jaxreflect.domains.charts import Affine
from jaxreflect.domains.composition.named import aligned_matrix
from jaxreflect.domains.domain import Domain
from jaxreflect.domains.polytopes.placing import needs_float64
from jaxreflect.domains.shapes.polytope import linear_structure
from jaxreflect.engine.devices import default_chains
from jaxreflect.engine.monitor import Monitor
from jaxreflect.errors import warn
from jaxreflect.kernels.mcmc.hamiltonian import NO_GRADIENT, as_scale
from jaxreflect.paths.problem import MOST_SHORTENING, warn_of_thin_wall
from jaxreflect.precision import widen
from jaxreflect.sampling import resume
from jaxreflect.sampling.arguments import Arguments
from jaxreflect.sampling.distribution import identify, restrict
from jaxreflect.sampling.flights import reach_in_walls
from jaxreflect.sampling.names import Constraint, Density, Domains
from jaxreflect.sampling.probe import Underivable
from jaxreflect.sampling.result import Samples
from jaxreflect.sampling.sampler import Sampler, exact_start, mirror_start
from jaxreflect.sampling.target import EXACT_METHODS
from jaxreflect.sampling.warmup import window
from jaxreflect.sampling.warmup.stages import Warm, warm_up
from jaxreflect.sampling.warmup.tuner import LEAST_CHAINS, Options
from jaxreflect.storage import identity
from jaxreflect.tracing.gradients import refuse_gradient

DEFAULT_CHAINS, DEFAULT_DRAWS = 256, 1000

_MANY_VARIABLES = 256
_USUAL_NUMBERS, _LEAST_DRAWS = 2**25, 100
"""A larger polytope's draws are costly, so by default they hold about so many numbers."""


def _usual_size(domain: Domain, chains: int) -> tuple[int, int]:
    """Return the default numbers of chains and of draws."""
    if domain.dim <= _MANY_VARIABLES or not domain._has_rows:
        return chains, DEFAULT_DRAWS
    hundreds = _USUAL_NUMBERS // (LEAST_CHAINS * domain.dim * 100)
    return min(chains, LEAST_CHAINS), int(np.clip(100 * hundreds, _LEAST_DRAWS, DEFAULT_DRAWS))


class Request:
    """The checked arguments that `sample` and `sample_chunks` share.

    A bridge may add a `guess`: points to start from among others, if they are in the support.
    It may also have other `usual_chains`. An accelerator gets more than those, as far as it has
    room for `held_draws` of each, or for its `usual_draws` if that is 0, unless that is `None`.
    Its language may take NaN for a rejection, and then it turns `refuses_invalid` off.

    `first_draws` of each chain must fit in memory, or its `usual_draws` if that is `None`. If they
    do not, the error gives the `remedy`.
    """

    def __init__(
        self,
        key: Key,
        logdensity: Density | None,
        domain: Domains,
        *,
        num_chains: int | None = None,
        num_warmup: int | None = None,
        thin: int | None = None,
        method: str = "auto",
        step_size: Numbers | None = None,
        init: Tree = None,
        constraint: Constraint | None = None,
        metric: str | Numbers = "auto",
        extend: Samples | None = None,
        guess: Tree = None,
        usual_chains: int = DEFAULT_CHAINS,
        held_draws: int | None = None,
        refuses_invalid: bool = True,
        first_draws: int | None = 0,
        remedy: str = "lower num_chains",
    ) -> None:
        self.key, self.extend = checks.key_words(key), extend
        checks.choice(method, "method", ("auto", *EXACT_METHODS, "mirror"))
        if isinstance(metric, str):
            checks.choice(metric, "metric", ("auto", "dense", "diagonal"))
        self.num_warmup = None if num_warmup is None else checks.count(num_warmup, "num_warmup", 0)
        self.thin = None if thin is None else checks.count(thin, "thin", most=2**31 - 1)
        self.step_size = (
            None if step_size is None else checks.positive_scalar(step_size, "step_size")
        )
        density, whole, self.names, init = Arguments.read(logdensity, domain, constraint, init)
        self.metric = aligned_matrix(domain, metric, "metric")
        inputs = (density, whole, init, self.step_size)
        density, domain, self.init, self.step_size = refuse_gradient(inputs, NO_GRADIENT)
        usual_chains, self.usual_draws = _usual_size(domain, usual_chains)
        if held_draws is not None:
            held = (held_draws or self.usual_draws) * (domain.dim + 5)
            usual_chains = default_chains(usual_chains, held)
        self.chains = checks.count_chains(
            np.zeros(0) if self.init is None else self.init,
            "init",
            num_chains,
            "num_chains",
            usual_chains,
        )
        self.first_draws = self.usual_draws if first_draws is None else first_draws
        self.chains = len(extend._points) if isinstance(extend, Samples) else self.chains
        self._check_memory(domain.dim, 1, remedy)
        self.distribution = restrict(density, domain, self.init, self.names.pack(guess, "guess"))
        self.distribution = self.distribution._replace(refuses_invalid=refuses_invalid)
        if isinstance(self.distribution.frame.outer, Affine) and float_type() == np.float32:
            self._check_memory(domain.dim, 2, remedy)  # a polytope's draws may need float64
        self.eager = is_eager(self.key, self.distribution, self.init, self.step_size)
        self.method = method
        if extend is not None:
            self._check_extension(extend, num_chains)
        if self.method == "mirror" and isinstance(self.distribution.logdensity, Underivable):
            raise ValueError(
                "method='mirror' follows the gradient, and logdensity has none; use method='auto'"
            )
        found = linear_structure(domain) if self.method == "mirror" else None
        if found is not None and needs_float64(found, found.chart):
            widen()  # this walk moves in the user's own coordinates

    def _check_extension(self, earlier: object, num_chains: int | None) -> None:
        if not isinstance(earlier, Samples):
            raise TypeError(f"extend is {earlier!r:.80}; pass a result of rf.sample")
        if earlier._resume["position"].dtype == np.float64:
            widen()
        fixed = earlier._resume
        if (
            num_chains not in (None, self.chains)
            or self.method not in ("auto", earlier.method)
            or self.thin not in (None, fixed["thin"])
        ):
            raise ValueError(
                f"extend is {earlier!r}; leave out num_chains, method and thin, which it fixes"
            )
        if earlier._problem is not None and not is_traced(self.distribution):
            identity.check_same(
                lambda points: identify(self.distribution, points),
                json.loads(earlier._problem),
                "extend",
            )
        self.method = earlier.method

    def _check_memory(self, dim: int, width: int, remedy: str) -> None:
        """Refuse draws that will not fit, if a coordinate takes `width` of the working floats."""
        what = f"{self.chains:,} chains of {self.first_draws:,} draws in {dim} dimensions"
        count = self.chains * (self.first_draws + window.DRAWS)
        checks.fits_in_memory(count * (dim * width + 4), what, remedy)

    def describe(self, points: Array | None, **settings: object) -> identity.Problem:
        """Identify the whole call, for a checkpoint."""
        for name in ("key", "init", "step_size", "metric"):
            value = getattr(self, name)
            settings[name] = (
                value if value is None or isinstance(value, str) else identity.digest(value)
            )
        settings["extend"] = self.extend and identity.digest(self.extend._resume["position"])
        options = {"method": self.method, "num_warmup": self.num_warmup, "thin": self.thin}
        return identify(
            self.distribution, points, call="sample", num_chains=self.chains, **options, **settings
        )

    def _warm_up(self, monitor: Monitor, init: Array | None) -> Warm:
        named = isinstance(self.metric, str)
        form = self.metric if isinstance(self.metric, str) else "auto"
        if self.method == "mirror":
            options = Options(method="reflect", metric=form)
        else:
            if self.method == "tempered" and not named:
                raise ValueError(
                    "method='tempered' learns a metric for each mode; leave metric out"
                )
            scale = None if named else as_scale(self.metric, self.distribution.frame.dim)
            options = Options(self.step_size, scale, self.method, form, self.num_warmup)
        return warm_up(self.key, self.distribution, options, self.chains, monitor, self.names, init)

    def _recall(self, monitor: Monitor) -> Warm | None:
        """Return a checkpoint's finished warm-up, if its coordinates are still right."""
        if not (saved := monitor.entries("start")):
            return None
        warm = resume.recall(self.distribution, saved)
        if warm is not None and resume.fits(warm, *warm.chains.state[:2]):
            return warm
        warn(
            "the checkpoint's chains are in coordinates that cannot be rebuilt for the domain as "
            "it is now written, so the run starts again"
        )
        monitor.forget("")
        return None

    def _extended(self, earlier: Samples, monitor: Monitor) -> tuple[Warm | None, dict[str, Array]]:
        """Go on from a result's chains, or failing that from its last draws."""
        if earlier.method == "mirror":
            return None, earlier._resume
        warm = resume.unpack(self.distribution, earlier.method, earlier._resume)
        if warm is not None and not resume.has_strayed(warm, earlier._points):
            return warm, earlier._resume | resume.pack(warm)
        last = np.asarray(earlier._points[:, -1], float)
        if (warm := self._recall(monitor)) is None:
            self.method = "tempered" if earlier.method == "tempered" else "auto"
            warm = resume.moved_to(self._warm_up(monitor, last), last)
            monitor.keep("start", resume.pack(warm))
        return warm, resume.pack(warm) | {name: earlier._resume[name] for name in ("thin", "drawn")}

    def start(self, monitor: Monitor) -> tuple[Sampler, dict[str, Array]]:
        """Warm up, and return the sampler with the state to draw from."""
        if self.extend is not None:
            warm, state = self._extended(self.extend, monitor)
        else:
            if (warm := self._recall(monitor)) is None:
                warm = self._warm_up(monitor, self.init)
                monitor.forget("tuning/")
                if monitor.saves:
                    monitor.describe_at(warm.places())
                monitor.keep("start", resume.pack(warm))
            state = exact_start(warm, self.thin)
        problem = None
        if self.eager and not is_traced(state):
            places = np.asarray(state["position"], float) if warm is None else warm.places()
            problem = identity.stored(identify(self.distribution, places))
        if self.method == "mirror" and warm is not None:
            state, warm = self._mirror_start(warm), None
        target, method = (None, "mirror") if warm is None else (warm.target, warm.method)
        return Sampler(self.key, self.distribution, target, method, self.names, problem), state

    def _mirror_start(self, warm: Warm) -> dict[str, Array]:
        sigma = None
        if not isinstance(self.metric, str):
            sigma = as_scale(self.metric, self.distribution.domain.dim)
        elif self.step_size is not None and self.metric == "auto":
            sigma = np.ones(())

        def start(step_size: Array | None) -> dict[str, Array]:
            return mirror_start(warm, step_size, sigma, self.thin, self.num_warmup)

        def reach(step_size: Array | float, scale: Array) -> float:
            domain = self.distribution.prepared
            scale = scale * np.ones(domain.dim) if scale.ndim == 0 else scale
            return reach_in_walls(domain, (2 * step_size) ** 0.5 * scale)

        state = start(self.step_size)
        if (excess := reach(state["step_size"], state["scale"])) <= 1:
            return state
        if self.step_size is None and excess <= MOST_SHORTENING:
            return start(0.9 * state["step_size"] / excess**2)
        plain = (
            isinstance(self.metric, str) and self.metric == "auto"
        )  # what a step_size would imply
        sure = reach(1.0, np.ones(()) if plain else state["scale"]) ** -2
        warn_of_thin_wall(f"pass a step_size of {0.9 * sure:.2g} or less")
        return state
