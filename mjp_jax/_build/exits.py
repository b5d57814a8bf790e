"""A finite node's table of rates in each epoch, and how fast it leaves its states."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import HostOrTraced, namespace
from .._engines.status import Fault
from .._spec.models.process import SUM_TOLERANCE, Process
from .._spec.modulation import Piecewise, SubjectsRates


class ExitScale(NamedTuple):
    """Of a node's exit rates; zeros if they are not in a table."""

    typical: HostOrTraced  # the geometric mean of the positive ones, which one fleeting state does not dominate
    largest: HostOrTraced
    fault: HostOrTraced


def factors_by_epoch(node: Process) -> HostOrTraced:
    """The factors of all epochs; epoch 0 comes before the first step."""
    if not isinstance(node.modulation, Piecewise):
        return None
    factors: HostOrTraced = node.modulation.factors
    first = factors[:1] if isinstance(node.modulation, SubjectsRates) else np.ones((1, *factors.shape[1:]))
    return namespace(factors).concatenate([first, factors])


def rates_by_epoch(node: Process) -> HostOrTraced:
    """Rates [epoch, parents' configuration, from, to], with a zero diagonal."""
    rates, factors = node._rates, factors_by_epoch(node)
    xp, states = namespace(rates, factors), rates.shape[-1]
    rates = xp.where(np.eye(states, dtype=bool), 0, rates if xp is jnp else np.asarray(rates))
    rates = rates.reshape(1, -1, states, states)
    if factors is None:
        return rates
    return rates * factors.reshape(len(factors), *[1] * (4 - factors.ndim), *factors.shape[1:])


def table_key(node: Process) -> tuple[int, int]:
    return id(node._rates), id(node.modulation)


def distinct_tables(nodes: Sequence[Process]) -> dict[tuple[int, int], HostOrTraced]:
    return {key: rates_by_epoch(node) for key, node in {table_key(node): node for node in nodes}.items()}


def _exit_scale(node: Process) -> ExitScale:
    rates = rates_by_epoch(node)
    xp = namespace(rates)
    rates = rates if xp is np else jax.lax.stop_gradient(rates)
    exits = rates.sum(-1)
    positive = exits > 0
    typical = xp.exp(xp.log(xp.where(positive, exits, 1)).sum() / xp.maximum(positive.sum(), 1)) * positive.any()
    own = namespace(node._rates).asarray(node._rates)
    diagonal = own.diagonal(axis1=-2, axis2=-1)
    consistent = (diagonal == 0) | (abs(own.sum(-1)) <= 2 * SUM_TOLERANCE * abs(diagonal))
    finite = (abs(exits) < jnp.finfo(jnp.result_type(float)).max).all() & ~xp.isnan(diagonal).any()
    fault = xp.where(
        finite, xp.where((rates.min() >= 0) & consistent.all(), 0, Fault.BAD_RATE.word), Fault.NAN_RATE.word
    )
    return ExitScale(typical, exits.max(), fault)


def exit_scales(nodes: Sequence[Process]) -> list[ExitScale]:
    tables = {table_key(node): node for node in nodes if node._is_tabulated}
    scales = {key: _exit_scale(node) for key, node in tables.items()}
    return [scales[table_key(node)] if node._is_tabulated else ExitScale(0.0, 0.0, 0) for node in nodes]
