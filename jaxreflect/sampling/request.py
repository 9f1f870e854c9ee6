"""Checking the arguments of a sampling call, and warming up for it."""

import json
from typing import Any

import numpy as np

from jaxreflect.core import checks, storage
from jaxreflect.core.gradients import refuse_gradient
from jaxreflect.core.host import Array, is_eager, is_traced
from jaxreflect.domains.base import prepare
from jaxreflect.domains.starts import check_points
from jaxreflect.engine.monitor import Monitor
from jaxreflect.kernels.hamiltonian import NO_GRADIENT, as_scale
from jaxreflect.sampling import alarms
from jaxreflect.sampling.names import flatten
from jaxreflect.sampling.result import Samples
from jaxreflect.sampling.sampler import Sampler, exact_start, mirror_start
from jaxreflect.sampling.target import EXACT_METHODS, build, choose, identify, pose
from jaxreflect.sampling.warmup import WINDOW, Options, choose_starts, warm_up

DEFAULT_CHAINS = 256


class Request:
    """The checked arguments that `sample` and `sample_chunks` share."""

    def __init__(
        self,
        key: Any,
        logdensity: Any,
        domain: Any,
        *,
        num_chains: int | None = None,
        num_warmup: int | None = None,
        thin: int | None = None,
        method: str = "auto",
        step_size: Any = None,
        init: Any = None,
        constraint: Any = None,
        metric: Any = "auto",
        extend: Samples | None = None,
    ) -> None:
        self.key, self.metric, self.extend = checks.key_words(key), metric, extend
        checks.choice(method, "method", ("auto", *EXACT_METHODS, "mirror"))
        if isinstance(metric, str):
            checks.choice(metric, "metric", ("auto", "dense", "diagonal"))
        self.num_warmup = None if num_warmup is None else checks.count(num_warmup, "num_warmup", 0)
        self.thin = None if thin is None else checks.count(thin, "thin", most=2**31 - 1)
        self.step_size = (
            None if step_size is None else checks.positive_scalar(step_size, "step_size")
        )
        domain, self.names = flatten(domain, constraint)
        if logdensity is not None:
            logdensity = self.names.capture(logdensity, "logdensity", domain.dim)
        inputs = (logdensity, domain, self.names.pack(init, "init"), self.step_size)
        logdensity, domain, init, self.step_size = refuse_gradient(inputs, NO_GRADIENT)

        self.init = None if init is None else check_points(prepare(domain), init, "init")
        self.chains = checks.count_chains(
            self.init, "init", num_chains, "num_chains", DEFAULT_CHAINS
        )
        self.posed = pose(logdensity, domain, self.init)
        self.eager = is_eager(self.key, self.posed, self.init, self.step_size)
        self.method = method
        if extend is not None:
            self._check_extension(extend, num_chains)
        elif method == "auto":
            self.method = choose(self.posed)
        self.target = build(self.posed, "reflect" if self.method == "mirror" else self.method)

    def _check_extension(self, earlier: Any, num_chains: int | None) -> None:
        if not isinstance(earlier, Samples):
            raise TypeError(f"extend is {earlier!r:.80}; pass a result of rf.sample")
        self.chains, fixed = len(earlier._points), earlier._resume
        if (
            num_chains not in (None, self.chains)
            or self.method not in ("auto", earlier.method)
            or self.thin not in (None, fixed["thin"])
        ):
            raise ValueError(
                f"extend is {earlier!r}; leave out num_chains, method and thin, which it fixes"
            )
        if earlier._problem is not None and not is_traced(self.posed):
            storage.check_same(
                lambda points: identify(self.posed, points), json.loads(earlier._problem), "extend"
            )
        self.method = earlier.method

    def check_memory(self, draws: int, remedy: str) -> None:
        dim = self.posed.domain.dim
        what = f"{self.chains:,} chains of {draws:,} draws in {dim} dimensions"
        checks.fits_in_memory(self.chains * (draws + WINDOW) * (dim + 2), what, remedy)

    def describe(self, points: Array, **settings: Any) -> storage.Problem:
        """Identify the whole call, for a checkpoint."""
        for name in ("key", "init", "step_size", "metric"):
            value = getattr(self, name)
            settings[name] = (
                value if value is None or isinstance(value, str) else storage.digest(value)
            )
        settings["extend"] = self.extend and storage.digest(self.extend._resume["position"])
        options = {"method": self.method, "num_warmup": self.num_warmup, "thin": self.thin}
        return identify(
            self.posed, points, call="sample", num_chains=self.chains, **options, **settings
        )

    def start(self, monitor: Monitor) -> tuple[Sampler, dict[str, Array]]:
        """Warm up, and return the sampler with the state to draw from."""
        problem = identify(self.posed, None) if self.eager else None
        sampler = Sampler(self.key, self.posed, self.target, self.method, self.names, problem)
        if self.extend is not None:
            return sampler, self.extend._resume
        if self.init is None:
            starts = choose_starts(self.key, self.posed.points, self.chains)
        else:
            starts = self.init.reshape(-1, self.init.shape[-1])
            starts = starts[np.arange(self.chains) % len(starts)]
        named = isinstance(self.metric, str)
        mirror = self.method == "mirror"
        dim = self.posed.domain.dim if mirror else self.target.chart.dim
        scale = None if named else as_scale(self.metric, dim)
        options = Options(metric=self.metric if named else "auto")
        if not mirror:
            options = Options(self.step_size, scale, options.metric, self.num_warmup)
        warm = warm_up(self.key, self.target, options, starts, self.posed.points, monitor)
        alarms.check_warmup(warm, adaptive=options.num_warmup is None)
        if not mirror:
            return sampler, exact_start(warm, self.thin)
        if self.step_size is not None and named and self.metric == "auto":
            scale = np.ones(())
        return sampler, mirror_start(
            self.target, warm, self.step_size, scale, self.thin, self.num_warmup
        )
