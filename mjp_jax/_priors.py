"""Independent priors for a command's parameters: weak ones by default, or the user's, by the names in the summary."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ._arguments import Repeated, number, repeated
from ._files.tables.header import folded

_Z = 1.959963984540054  # the normal quantile of 97.5%
_FAMILIES = {"log": ("lognormal", "gamma"), "logit": ("beta",), "identity": ("normal",)}


class Parameter(NamedTuple):
    """One element x of a position. What the user reads is the inverse `link` of `offset + scale * x`."""

    names: list[str]  # several, if they are constrained to be equal
    link: str
    offset: float
    scale: float
    mean: float  # of the default normal prior on x
    sd: float


def _matches(pattern: str, name: str) -> bool:
    """A pattern may leave out the last indices and a covariate's level, and have * for any index."""
    pieces = map(re.escape, folded(pattern).split("*"))
    whole = re.compile(r"[^\]]*".join(pieces) + r"(\[.*)?")
    return any(whole.fullmatch(folded(each)) for each in (name, re.sub(r"=[^\]]*\]$", "]", name)))


class Prior(NamedTuple):
    name: str
    family: str
    arguments: tuple[float, ...]

    def __str__(self) -> str:
        return f"{self.name}={self.family}({','.join(f'{each:.15g}' for each in self.arguments)})"


def _read(item: object) -> Prior:
    if isinstance(item, list | tuple) and len(item) == len(Prior._fields):
        return Prior(item[0], item[1], tuple(item[2]))
    if not (found := re.fullmatch(r"\s*(.+?)\s*=\s*(?:(\w+)\s*\((.*)\)|([^=(),]+,[^=(),]+))\s*", str(item))):
        raise ValueError(
            f"--prior cannot take {item!r}; give a name and a law, as in 'rate[1:2]=between(0.05,0.5)', or a name, a "
            "median and the sd of the logarithm, as in k=0.5,1"
        )
    arguments = tuple(number(each, f"--prior for {found[1]}") for each in (found[4] or found[3]).split(","))
    if found[2]:
        return Prior(found[1], found[2].lower(), arguments)
    if min(arguments) <= 0:
        raise ValueError(f"--prior cannot take {item!r}; give a positive median and sd, as in k=0.5,1")
    return Prior(found[1], "lognormal", (math.log(arguments[0]), arguments[1]))


def read_priors(given: Repeated) -> tuple[Prior, ...]:
    """The one grammar: NAME=LAW(NUMBERS), or NAME=MEDIAN,SD for a log-normal."""
    return tuple(map(_read, given if isinstance(given, list | tuple) else repeated(given)))


def _log_gamma_moments(shape: float) -> tuple[float, float]:
    from scipy.special import polygamma

    return float(polygamma(0, shape)), float(polygamma(1, shape))


class Priors:
    """Of the parameters, and then of the log odds of the initial probabilities against the first."""

    def __init__(self, parameters: list[Parameter], starts: Sequence[str], given: Sequence[Prior]) -> None:
        self._parameters, self._starts = parameters, starts
        self._shares = np.ones(len(starts))
        self._others: dict[int, tuple[str, float, float]] = {}  # the priors that are not normal
        self._moments = np.array([(each.mean, each.sd) for each in parameters]).reshape(-1, 2)
        self.given = given
        set_by: dict[int, tuple[int, tuple]] = {}
        for name, family, arguments in given:
            if folded(name) == folded("initial_probability") and len(starts) > 1:
                self._set_shares(family, arguments)
                continue
            places = [i for i, each in enumerate(parameters) if name in each.names]  # where only case tells two apart
            places = places or [
                i for i, each in enumerate(parameters) if any(_matches(name, own) for own in each.names)
            ]
            if not places:
                known = [each.names[0] for each in parameters] + ["initial_probability"] * (len(starts) > 1)
                raise ValueError(f"--prior names {name!r}, which is not estimated; name one of {known}")
            detail = name.count("[") - name.count("*") + name.count("=")
            for place in places:
                earlier, law = set_by.get(place, (-2, ()))
                if detail == earlier and law != (family, arguments):
                    raise ValueError(f"--prior is given twice for {' = '.join(parameters[place].names)}; keep one")
                if detail > earlier:
                    set_by[place] = detail, (family, arguments)
        for place, (_, law) in set_by.items():
            self._set(place, *law)

    def _set_shares(self, family: str, arguments: tuple[float, ...]) -> None:
        if family != "dirichlet" or len(arguments) != len(self._starts) or min(arguments) <= 0:
            raise ValueError(
                f"--prior for initial_probability must be dirichlet(...), with a positive number for each of the "
                f"states {list(self._starts)}"
            )
        self._shares = np.array(arguments)

    def _set(self, place: int, family: str, arguments: tuple[float, ...]) -> None:
        names, link, offset, scale, *_ = self._parameters[place]
        if family not in (allowed := ("between", *_FAMILIES[link])) or len(arguments) != 2:
            raise ValueError(f"--prior for {names[0]} must be one of {', '.join(allowed)}, with two numbers")
        first, second = arguments
        low, high = {"log": (0, math.inf), "logit": (0, 1), "identity": (-math.inf, math.inf)}[link]
        if family == "between":
            if not low < first < second < high:
                raise ValueError(f"--prior for {names[0]} needs between(LOW,HIGH) with {low} < LOW < HIGH < {high}")
            ends = np.array(arguments)
            ends = ends if link == "identity" else np.log(ends / (1 - ends) if link == "logit" else ends)
            mean, sd = ends.mean(), np.ptp(ends) / 2 / _Z
        elif second <= 0 or (family in ("gamma", "beta") and first <= 0):
            raise ValueError(f"--prior for {names[0]} has {family}({first:g},{second:g}); its spread must be positive")
        elif family in ("gamma", "beta"):
            own, other = _log_gamma_moments(first), (math.log(second), 0.0)
            other = _log_gamma_moments(second) if family == "beta" else other
            mean, sd = own[0] - other[0], math.sqrt(own[1] + other[1])
            self._others[place] = (family, first, second)
        else:
            mean, sd = first, second
        self._moments[place] = (mean - offset) / scale, sd / scale

    @property
    def sds(self) -> Float[np.ndarray, " parameter"]:
        return self._moments[:, 1]

    def describe(self, place: int) -> str:
        """Of a positive parameter whose logarithm is its element of a position."""
        name, (mean, sd) = self._parameters[place].names[0], self._moments[place]
        if place in self._others:
            return "{} ~ {}({:g}, {:g})".format(name, *self._others[place])
        return f"log {name} ~ Normal(log {math.exp(mean):g}, sd {sd:g})"

    def moments(self) -> tuple[Float[np.ndarray, " size"], Float[np.ndarray, "size size"]]:
        """The mean and the covariance of a position."""
        count = len(self._parameters)
        logs = np.array([_log_gamma_moments(each) for each in self._shares] or [(0.0, 0.0)])
        covariance = np.diag(np.append(self._moments[:, 1] ** 2, logs[1:, 1]))
        covariance[count:, count:] += logs[0, 1]
        return np.append(self._moments[:, 0], logs[1:, 0] - logs[0, 0]), covariance

    def log_density(self, position: Float[Array, " size"]) -> Float[Array, ""]:
        """Up to a constant, and with the Jacobians."""
        count, (means, sds) = len(self._parameters), self._moments.T
        terms = -(((position[:count] - means) / sds) ** 2) / 2 - np.log(sds * np.sqrt(2 * np.pi))
        total = (terms * ~np.isin(np.arange(count), list(self._others))).sum()
        for place, (family, first, second) in self._others.items():
            log = self._parameters[place].offset + self._parameters[place].scale * position[place]
            total += first * log - (
                second * jnp.exp(log) if family == "gamma" else (first + second) * jax.nn.softplus(log)
            )
        if len(self._starts) > 1:
            total += (self._shares * jax.nn.log_softmax(jnp.append(0.0, position[count:]))).sum()
        return total
