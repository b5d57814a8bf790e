"""Parameters and paths from their joint posterior."""

import dataclasses
import os
from collections.abc import Callable

from jaxtyping import PRNGKeyArray, PyTree

from .._arrays import Times
from .._errors import ImpossibleEvidenceError
from .._methods import choose
from .._methods.method import Method, Request, VirtualChoice
from .._methods.target import SPREAD, Build, Target
from .._results.posterior import Posterior
from .._run.options import DEFAULT_MEMORY_LIMIT
from .._tasks.sampler import run_task
from .._tasks.task import Settings, Task
from .checks import check_request, identify, root_stream
from .sizes import DefaultSizes

_SIZES = DefaultSizes(chains=(8, 8), draws=(200, 1000), most_work=1e8, work=3e7)


def fit(
    key: PRNGKeyArray,
    build: Build,
    t_max: Times,
    *,
    init: PyTree,
    log_prior: Callable,
    spread: PyTree = SPREAD,
    starts: PyTree = None,
    t_min: Times = 0.0,
    chains: int | None = None,
    draws: int | None = None,
    warmup: int = 500,
    at: Times | tuple[Times, Times] | None = None,
    method: Method | None = None,
    virtual: VirtualChoice = None,
    paths_every: int | None = None,
    statistic: Callable | None = None,
    capacity: int | None = None,
    memory_limit: float = DEFAULT_MEMORY_LIMIT,
    checkpoint: str | os.PathLike | None = None,
    progress: bool | None = None,
    cores: int | None = None,
) -> Posterior:
    """Draws parameters and paths from their exact joint posterior.

    Args:
        key: a JAX random key.
        build: a JAX function from parameters to `(model, evidence)`. Rates, initial laws and likelihoods may depend
            on the parameters; times and the graph may not.
        t_max, t_min: as for `sample`.
        init: a plausible point: any pytree of unconstrained reals. `params` in the result has its structure.
        spread: early in warm-up, each chain moves up to this far from `init` in every parameter, or less where the
            posterior is invalid or far lower there. It is one number, or numbers shaped like `init`; 0 turns it off.
        starts: each chain's own start in place of that, shaped like `init` with a leading axis of chains.
        log_prior: a JAX function from parameters to their log prior density.
        method: `MarginalNUTS()`, `ZhangRao()`, `PMMH()`, or a path method, which alternates with NUTS given the
            path; chosen from the model if left out.
        chains, draws: by default 8 chains of 1,000, with fewer draws if the paths are very long.
        warmup, at, virtual, paths_every, statistic: as for `sample`.
        capacity, memory_limit, checkpoint, progress, cores: as for `sample`.

    Examples:
        >>> def build(log_rate):
        ...     return mjp.MJP(jnp.exp(log_rate) * (1 - jnp.eye(2)), 0), mjp.Exact([1, 2, 3], [0, 1, 1])
        >>> post = mjp.fit(jax.random.key(0), build, 3.0, init=0.0, log_prior=jax.scipy.stats.norm.logpdf)
        >>> post.params.shape
        (8, 1000)
    """
    settings = Settings.of(locals() | _SIZES.usual(chains, draws))
    try:
        stream = root_stream(key)
        target = Target(build, log_prior, init, (t_min, t_max), settings.chains, spread, starts)
        task = Task(stream, target.layout, _SIZES.by_work(settings, target.layout, chains, draws))
        request = Request(task.layout, virtual, task=task, target=target)
        check_request(method, request)
        return run_task(
            task,
            lambda choices: choose.sampler(method, dataclasses.replace(request, choices=choices)),
            lambda: identify("fit", method, request) | target.fingerprint(),
        )
    except ImpossibleEvidenceError as error:
        raise ImpossibleEvidenceError(f"{error}; if other parameters would allow it, change init") from None
