"""The one place where a method is checked, if the user named one, and otherwise chosen."""

from collections.abc import Sequence
from typing import TypeVar

from .._spec.cohort import WEIGHTS_NEED_SUMS
from .._tasks.sampler import TaskSampler
from .method import Method, Request
from .parameters.given_path import NUTSGivenPath
from .parameters.marginal_metropolis import MarginalMetropolis
from .parameters.marginal_nuts import MarginalNUTS
from .parameters.pmmh import PMMH
from .parameters.sampler import ParameterMethod
from .parameters.zhang_rao import ZhangRao
from .paths.by_size import SweepBySize
from .paths.conditional_smc import ConditionalSMC
from .paths.direct import Direct
from .paths.update import PathMethod

# The first that suggests itself is taken. Parameters fall back on NUTS given the path.
PATH_DEFAULTS: list[type[PathMethod]] = [Direct, ConditionalSMC, SweepBySize]
PARAMETER_DEFAULTS: list[type[ParameterMethod]] = [MarginalMetropolis, MarginalNUTS, ZhangRao, PMMH]

_Kind = TypeVar("_Kind", bound=Method)


def check(method: Method | None, request: Request) -> None:
    if method is not None and not isinstance(method, PathMethod if request.target is None else Method):
        raise ValueError(f"method must be one such as mjp.FFBS() or mjp.PGAS(particles=10), not {method!r}")
    if request.target is not None and request.layout.subjects.is_weighted:
        is_summed = method._takes_weights if method else request.virtual is None and MarginalNUTS._suggested(request)
        if not is_summed:
            raise ValueError(WEIGHTS_NEED_SUMS.format(type(method).__name__ if method else "this fit"))
    if method is not None and (obstacle := method._obstacle(request)):
        raise ValueError(obstacle)


def _default(kinds: Sequence[type[_Kind]], request: Request) -> _Kind | None:
    offers = (
        kind._suggested(request) if request.choices is None else kind._recalled(request.choices) for kind in kinds
    )
    return next((method for method in offers if method is not None), None)


def path_method(given: Method | None, request: Request) -> PathMethod:
    method = given or _default(PATH_DEFAULTS, request)
    assert isinstance(method, PathMethod)
    return method


def sampler(method: Method | None, request: Request) -> TaskSampler:
    assert request.task is not None
    if request.target is None:
        return path_method(method, request)._sampler(request, request.task)
    if method is None and request.virtual is None:
        method = _default(PARAMETER_DEFAULTS, request)
    method = method if isinstance(method, ParameterMethod) else NUTSGivenPath(path_method(method, request))
    return method._sampler(request, request.task)
