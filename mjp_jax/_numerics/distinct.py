"""Finds what is the same, so that it is computed once."""

import numpy as np
from jaxtyping import Int

from .._arrays import HostOrTraced, is_traced

_GAP_BITS = 36  # gaps that agree this far differ only by the rounding of their ends
_MOST_COLUMNS = 16  # that are worth numbering one by one


def distinct(*columns: HostOrTraced | None) -> tuple[Int[np.ndarray, " kind"], Int[np.ndarray, " row"]]:
    """The first row of each kind, and the kind of each row. Traced rows are all taken as distinct."""
    given = [column for column in columns if column is not None]
    rows = len(given[0])
    if is_traced(given) or rows == 0:
        return (np.arange(rows, dtype=np.int32),) * 2
    numbers = np.zeros(rows, np.int64)
    for table in (np.asarray(each).reshape(rows, -1) for each in given):
        if table.shape[1] > _MOST_COLUMNS:
            table = np.ascontiguousarray(table).view(f"V{table[0].nbytes}")
        for column in table.T:
            is_code = column.dtype.kind in "biu" and int(column.max()) - int(column.min()) < 2**31
            codes = column.astype(np.int64) - column.min() if is_code else np.unique(column, return_inverse=True)[1]
            if numbers.max() >= 2**31:
                numbers = np.unique(numbers, return_inverse=True)[1]
            numbers = numbers * (codes.max() + 1) + codes
    _, examples, kinds = np.unique(numbers, return_index=True, return_inverse=True)
    return examples.astype(np.int32), kinds.astype(np.int32)


def without_rounding(gaps: HostOrTraced) -> HostOrTraced:
    if is_traced(gaps):
        return gaps
    fraction, exponent = np.frexp(gaps)
    return np.ldexp(np.round(fraction * 2.0**_GAP_BITS), exponent - _GAP_BITS)
