"""Networks, their paths and their exact posteriors, by brute force. Nothing here uses JAX or the package."""

import itertools

import numpy as np
import pandas as pd
from scipy.linalg import expm
from scipy.special import gammaln, logsumexp, softmax

COLUMNS = ["subject", "time", "node", "state"]


def subsets(sizes, node, most):
    others = [name for name in sizes if name != node]
    return [own for count in range(most + 1) for own in itertools.combinations(others, count)]


def random_rates(random, sizes, parents, shape=1.0, rate=1.0, batch=()):
    return {
        node: random.gamma(shape, 1 / rate, (*batch, *(sizes[p] for p in parents[node]), size, size))
        * (1 - np.eye(size))
        for node, size in sizes.items()
    }


def simulate(random, parents, rates, subjects, t_max):
    """The long table, with closing rows."""
    rows = []
    for subject in range(subjects):
        state, time = {node: int(random.integers(own.shape[-1])) for node, own in rates.items()}, 0.0
        rows += [(subject, 0.0, *item) for item in state.items()]
        while True:
            exits = {node: own[(*(state[p] for p in parents[node]), state[node])] for node, own in rates.items()}
            wait, node, to = min(
                (random.exponential(1 / rate), node, to)
                for node, row in exits.items()
                for to, rate in enumerate(row)
                if rate > 0
            )
            if (time := time + wait) > t_max:
                break
            state[node] = to
            rows.append((subject, time, node, to))
        rows += [(subject, t_max, *item) for item in state.items()]
    return pd.DataFrame(rows, columns=COLUMNS)


def statistics(frame, sizes, node, parents):
    """Jumps [*parents, from, to] and time [*parents, state], one moment after another."""
    time = np.zeros([sizes[name] for name in (*parents, node)])
    jumps, state, last = np.zeros((*time.shape, sizes[node])), {}, (None, None)
    for moment, rows in itertools.groupby(frame.to_numpy().tolist(), lambda row: row[:2]):
        new = {name: value for _, _, name, value in rows}
        if moment[0] == last[0]:
            cell = tuple(state[name] for name in (*parents, node))
            time[cell] += moment[1] - last[1]
            if new.get(node, cell[-1]) != cell[-1]:
                jumps[(*cell, new[node])] += 1
        state, last = state | new, moment
    return jumps, time


def parent_posterior(frame, sizes, node, sets, shape, rate, arc_prior):
    scores = []
    for parents in sets:
        jumps, time = statistics(frame, sizes, node, parents)
        terms = shape * np.log(rate) - gammaln(shape) + gammaln(shape + jumps)
        terms -= (shape + jumps) * np.log(rate + time[..., None])
        scores.append((terms * (1 - np.eye(sizes[node]))).sum() + len(parents) * np.log(arc_prior / (1 - arc_prior)))
    return softmax(scores)


def hide(frame, node, start, stop):
    """The node is unseen from `start`, and seen again from `stop`."""
    own = frame[frame.node == node]
    last = own[own.time <= stop].groupby("subject").tail(1)
    kept = frame[(frame.node != node) | ~frame.time.between(start, stop)]
    return pd.concat([kept, last.assign(time=start, state=np.nan), last.assign(time=stop)], ignore_index=True)


def _exponential(matrices):
    """SciPy's is slow on a stack of small ones, so it only checks this series."""
    halvings = max(0, int(np.ceil(np.log2(np.abs(matrices).sum(-1).max() + 1e-300))) + 1)
    result = np.eye(matrices.shape[-1])
    for order in range(8, 0, -1):
        result = np.eye(matrices.shape[-1]) + matrices @ result / (order * 2**halvings)
    for _ in range(halvings):
        result = result @ result
    np.testing.assert_allclose(result[0], expm(matrices[0]), atol=1e-6)
    return result


def log_likelihood(frame, sizes, parents, rates, initial):
    """For a stack of rates and initial laws, with all that is unseen summed out."""
    joint = [dict(zip(sizes, states, strict=True)) for states in np.ndindex(*sizes.values())]
    values = {node: np.array([state[node] for state in joint]) for node in sizes}
    moves = {}
    for node in sizes:
        alone = np.all([values[other][:, None] == values[other] for other in sizes if other != node], 0)
        moves[node] = alone * rates[node][:, *(values[p][:, None] for p in (*parents[node], node)), values[node]]
    leaving, total = sum(moves.values()).sum(-1)[..., None] * np.eye(len(joint)), 0
    for _, rows in frame.groupby("subject"):
        alpha = np.prod([initial[node][:, values[node]] for node in sizes], 0)[:, None]
        held, now = {}, rows.time.min()
        for _, time, node, state in rows.sort_values(["time", "state"]).to_numpy().tolist():
            if time > now:
                hidden = sum(moves[other] for other in sizes if other not in held)
                alpha, now = alpha @ _exponential((hidden - leaving) * (time - now)), time
            if np.isnan(state):
                held.pop(node, None)
                continue
            alpha = alpha @ moves[node] if held.get(node, state) != state else alpha
            alpha, held[node] = alpha * (values[node] == state), state
        total = total + np.log(alpha.sum((1, 2)))
    return total


def posterior_with_gaps(random, frame, sizes, graphs, shape, rate, arc_prior, draws):
    """Each graph's probability, its Monte Carlo error, and its mean rates with theirs, by weighing prior draws."""
    logs, relative_errors, means = [], [], []
    for parents in graphs:
        rates = random_rates(random, sizes, parents, shape, rate, (draws,))
        initial = {node: random.dirichlet(np.ones(size), draws) for node, size in sizes.items()}
        log_weights = log_likelihood(frame, sizes, parents, rates, initial)
        weights = softmax(log_weights)
        logs.append(logsumexp(log_weights) + sum(map(len, parents.values())) * np.log(arc_prior / (1 - arc_prior)))
        relative_errors.append(np.sqrt((weights**2).sum()))
        means.append({})
        for node, own in rates.items():
            mean = np.tensordot(weights, own, 1)
            means[-1][node] = mean, np.sqrt(np.tensordot(weights**2, (own - mean) ** 2, 1))
    return softmax(logs), np.array(relative_errors), means
