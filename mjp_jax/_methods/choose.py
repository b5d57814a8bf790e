"""The one place where a method is checked, if the user named one, and otherwise chosen."""

from collections.abc import Sequence
from typing import TypeVar

from .._run.store import Choices
from .._spec.cohort import WEIGHTS_NEED_SUMS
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


def _default(kinds: Sequence[type[_Kind]], request: Request, choices: Choices | None) -> _Kind | None:
    offers = (kind._suggested(request) if choices is None else kind._recalled(choices) for kind in kinds)
    return next((method for method in offers if method is not None), None)


def path_method(given: Method | None, request: Request, choices: Choices | None = None) -> PathMethod:
    """`choices` are those of a run that is resumed."""
    method = given or _default(PATH_DEFAULTS, request, choices)
    assert isinstance(method, PathMethod)
    return method


def parameter_method(given: Method | None, request: Request, choices: Choices | None = None) -> ParameterMethod:
    if given is None and request.virtual is None:
        given = _default(PARAMETER_DEFAULTS, request, choices)
    return given if isinstance(given, ParameterMethod) else NUTSGivenPath(path_method(given, request, choices))
