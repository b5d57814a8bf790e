"""Independent subjects who share one model."""

import copy

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Int, PyTree
from numpy.typing import ArrayLike

from .._arrays import HostOrTraced, Numbers, as_array, as_integers, describe_first, is_traced, namespace

SubjectLabels = ArrayLike  # numbers or text

# A weight raises a subject's likelihood to a power, which neither one path nor an unbiased estimate can stand for.
WEIGHTS_NEED_SUMS = (
    "{} cannot take a Cohort's weights, which need the exact likelihood of a finite model with up to 1,024 joint "
    "states; use that, with method left out, or repeat subjects in place of their weights"
)


class Labels:
    """Subjects' labels: an array that can be a static field of a pytree."""

    def __init__(self, values: SubjectLabels) -> None:
        if is_traced(values):
            raise ValueError("subject labels cannot be traced; pass a list or a NumPy array")
        array = np.array(values)
        self.values = array.astype(str) if array.dtype == object else array
        self._hash = hash(self.values.tobytes())

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Labels) and np.array_equal(self.values, other.values)

    def __len__(self) -> int:
        return len(self.values)

    def find(self, labels: "Labels", name: str) -> np.ndarray:
        """The position of each of `labels` among these."""
        order = np.argsort(self.values)
        wanted = labels.values.astype(str) if self.values.dtype.kind == "U" else labels.values
        position = order[np.minimum(np.searchsorted(self.values, wanted, sorter=order), len(order) - 1)]
        if (missing := self.values[position] != wanted).any():
            raise ValueError(f"{name} names subject {wanted[missing][0]}, who is not in the Cohort; add it there")
        return position

    def meets(self, other: "Labels") -> bool:
        """Whether any subject may be in both: 1 is also 1.0, and "1"."""
        are_numbers = "U" not in (self.values.dtype.kind, other.values.dtype.kind)
        own, theirs = (each.values if are_numbers else each.values.astype(str) for each in (self, other))
        return bool(np.isin(own, theirs).any())

    def check_order(self, values: Numbers, name: str) -> None:
        """Values by subject are read by position, which a pandas index in another order would contradict."""
        self.check_index(index_of(values), name)

    def check_index(self, index: tuple[str, ...] | None, name: str) -> None:
        own = tuple(self.values.astype(str).tolist())
        if index is not None and index != own and set(index) == set(own):
            raise ValueError(
                f"{name} is indexed by the subjects, but not in the Cohort's order; reorder it with .loc[subjects], "
                "or pass .to_numpy() if it is meant by position"
            )


def index_of(values: Numbers | None) -> tuple[str, ...] | None:
    """The labels of a pandas object, unless they only number its rows."""
    index = getattr(values, "index", None)
    names = getattr(index, "names", None)
    if names is None or (type(index).__name__ == "RangeIndex" and names[0] is None):
        return None
    return tuple(np.asarray(index).astype(str).tolist())


def subject_labels(subjects: SubjectLabels | None, rows: int, name: str) -> Labels | None:
    if subjects is None:
        return None
    labels = Labels(subjects)
    if labels.values.shape != (rows,):
        raise ValueError(f"{name} needs one subject for each of its {rows} times, not shape {labels.values.shape}")
    return labels


class Cohort(eqx.Module):
    """Evidence on many independent subjects; it goes wherever evidence goes.

    `t_max` and `t_min` may then have one value for each subject. All such values are in the order of `subjects`.

    Args:
        subjects: their labels, which are numbers or text.
        evidence: items in long format, each of which says by `subjects=` whose each row is.
        initial: in place of the model's initial law, a state, a row of probabilities or a row of counts for each
            subject; for a network, a dict of those by node.
        weights: each subject's log likelihood is multiplied by theirs, so that 2 counts as two subjects.

    Examples:
        >>> visits = mjp.Exact([1.0, 2.5, 4.0], [1, 1, 0], subjects=["ann", "ann", "bob"])
        >>> cohort = mjp.Cohort(["ann", "bob"], visits, initial=[0, 1])
    """

    subjects: Labels = eqx.field(static=True)
    evidence: PyTree
    initial: HostOrTraced | dict[str, HostOrTraced] | None
    weights: HostOrTraced | None
    _chosen: Int[HostOrTraced, " subjects"] | None  # of a minibatch: its subjects' places among `_everyone`
    _everyone: Labels | None = eqx.field(static=True)

    def __init__(
        self,
        subjects: SubjectLabels,
        evidence: PyTree,
        *,
        initial: Numbers | dict[str, Numbers] | None = None,
        weights: Numbers | None = None,
    ) -> None:
        self.subjects = Labels(subjects)
        values = self.subjects.values
        if values.ndim != 1 or len(values) == 0 or len(np.unique(values)) != len(values):
            raise ValueError("Cohort subjects must list each subject's label once; try numpy.unique(labels)")
        self.evidence, self._chosen, self._everyone = evidence, None, None

        def by_subject(values: Numbers, name: str) -> HostOrTraced:
            self.subjects.check_order(values, name)
            return as_array(values, name)

        if isinstance(initial, dict):
            self.initial = {node: by_subject(own, f"Cohort initial of node {node!r}") for node, own in initial.items()}
        else:
            self.initial = None if initial is None else by_subject(initial, "Cohort initial")
        self.weights = None if weights is None else by_subject(weights, "Cohort weights").astype(float)
        if (own := self.weights) is not None and own.shape != values.shape:
            raise ValueError(f"Cohort weights have shape {own.shape}; give one for each of {len(values)} subjects")
        if own is not None and not is_traced(own) and (bad := ~np.isfinite(own) | (own < 0)).any():
            raise ValueError(f"Cohort weights must be finite and not negative, but {describe_first(own, bad)}")

    def minibatch(self, index: Numbers) -> "Cohort":
        """The subjects at these places, as a Cohort whose labels count from 0.

        Under `jit` or `vmap` the index may be traced. Each subject is then padded to the longest, so that all
        minibatches of one size share their code. A `Piecewise` with the whole cohort's labels follows by itself.

        Args:
            index: places in the order of `subjects`, which may repeat.

        Examples:
            >>> visits = mjp.Exact([1.0, 2.5, 4.0], [1, 1, 0], subjects=["ann", "ann", "bob"])
            >>> cohort = mjp.Cohort(["ann", "bob"], visits)
            >>> model, t_max = mjp.MJP([[0, 1.0], [2.0, 0]], 0), jnp.array([3.0, 4.0])
            >>> score = jax.jit(lambda index: mjp.marginal_log_likelihood(model, cohort.minibatch(index), t_max[index]))
            >>> print(f"{score(jnp.array([1])):.3f}")
            -0.405
        """
        index, count = as_integers(index, "the index of a minibatch"), len(self.subjects)
        is_valid = (index >= 0) & (index < count)
        if index.ndim != 1 or index.size == 0 or (not is_traced(index) and not is_valid.all()):
            raise ValueError(f"the index of a minibatch must list some places from 0 to {count - 1}, not {index}")

        def chosen(values: HostOrTraced) -> HostOrTraced:
            return namespace(values, index).asarray(values)[index]

        weights = None if self.weights is None else chosen(self.weights)
        if is_traced(index):  # JAX would read the nearest subject
            weights = namespace(index).where(is_valid, 1.0 if weights is None else weights, np.nan)
        batch = copy.copy(self)
        vars(batch).update(subjects=Labels(np.arange(index.size)), initial=jax.tree.map(chosen, self.initial))
        vars(batch).update(weights=weights, _everyone=self._everyone or self.subjects)
        vars(batch).update(_chosen=index if self._chosen is None else chosen(self._chosen))
        return batch
