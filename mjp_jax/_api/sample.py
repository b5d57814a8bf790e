"""Posterior paths at known rates."""

import dataclasses
import os
from collections.abc import Callable

from jaxtyping import PRNGKeyArray

from .._arrays import Times
from .._build.layout import make_layout
from .._methods import choose
from .._methods.method import Method, Request, VirtualChoice
from .._results.posterior import Posterior
from .._run.options import DEFAULT_MEMORY_LIMIT
from .._spec.evidence import AnyEvidence
from .._spec.models.network import Model
from .._tasks.sampler import run_task
from .._tasks.task import Settings, Task
from .checks import check_request, check_resolution, identify, root_stream
from .sizes import DefaultSizes

_SIZES = DefaultSizes(chains=(32, 256), draws=(100, 1000), most_work=2e9, work=3e8)


def sample(
    key: PRNGKeyArray,
    model: Model,
    evidence: AnyEvidence,
    t_max: Times,
    *,
    t_min: Times = 0.0,
    chains: int | None = None,
    draws: int | None = None,
    warmup: int = 100,
    at: Times | tuple[Times, Times] | None = None,
    method: Method | None = None,
    virtual: VirtualChoice = None,
    order: str = "fixed",
    paths_every: int | None = None,
    statistic: Callable | None = None,
    capacity: int | None = None,
    memory_limit: float = DEFAULT_MEMORY_LIMIT,
    checkpoint: str | os.PathLike | None = None,
    progress: bool | None = None,
    cores: int | None = None,
) -> Posterior:
    """Draws paths from their exact posterior on [`t_min`, `t_max`].

    Args:
        key: a JAX random key.
        model: an `MJP`, a `ReactionNetwork` or a `CTBN`.
        evidence: one item, a list of them, or None; for a CTBN, a dict of those by node; or a `Cohort`.
        t_max: the end of the interval; in a cohort, also one for each subject.
        t_min: its start, likewise.
        chains: how many run side by side; by default 256, and fewer if the paths are very long.
        draws: how many each chain keeps; by default 1,000, and fewer if the paths are very long.
        warmup: the sweeps before the first draw.
        at: where states are recorded; by default, 11 evenly spaced times. In a cohort, also one row of times for
            each subject, or a pair (subjects, times).
        method: how paths are updated; chosen from the model if left out.
        virtual: the virtual jumps, for all nodes or by node; chosen if left out.
        order: "fixed" or "random", the order in which a network's nodes are updated.
        paths_every: keep the whole path of every so many draws, as `paths`.
        statistic: a JAX function of a path, whose value at every draw is kept as `statistic`.
        capacity: the number of jumps to make room for at first. It grows as needed, and changes no draw.
        memory_limit: in bytes, for the working buffers, and again for the draws if they are kept in memory.
        checkpoint: a folder in which to keep the draws and from which the same call resumes.
        progress: whether to show a bar; by default, only for a long run on a terminal or in a notebook.
        cores: the most CPU cores to spread the chains over; by default, all that the process may use. It changes no
            draw, and has no effect where JAX has several devices or an accelerator.

    Raises:
        ValueError: for bad input, impossible evidence, a model that explodes, or too little memory.

    Examples:
        >>> model = mjp.MJP([[0, 1.0], [2.0, 0]], 0)
        >>> post = mjp.sample(jax.random.key(0), model, mjp.Exact([2.0], [1]), t_max=2.0, at=[0.0, 2.0])
        >>> post.state_probabilities()
        array([[1., 0.],
               [0., 1.]])
    """
    settings = Settings.of(locals() | _SIZES.usual(chains, draws))
    layout = make_layout(model, evidence, t_min, t_max)
    settings = _SIZES.by_work(settings, layout, chains, draws)
    task = Task(root_stream(key), layout, settings, pads_subjects=True)
    request = Request(task.layout, virtual, order, task)
    check_resolution(task.layout)
    check_request(method, request)
    return run_task(
        task,
        lambda choices: choose.sampler(method, dataclasses.replace(request, choices=choices)),
        lambda: identify("sample", method, request) | {"order": order},
    )
