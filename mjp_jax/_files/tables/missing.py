"""Tells which cells are missing. A word such as "none" may be a value too, and is one among other words."""

from __future__ import annotations

import re
import string
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

from . import cells
from .header import folded
from .labels import as_labels, likeness, plain
from .table import Table

if TYPE_CHECKING:
    import pandas as pd

_DASHES = ("-", "--", "\N{EN DASH}", "\N{EM DASH}")
_CERTAIN = frozenset({"", "na", "n/a", "#n/a", "n.a", "nan", "nat", "<na>", ".", "?"})
_DOUBTFUL = frozenset({"none", "null", "missing", *_DASHES})
_NAMES = frozenset({"Na", "Nan", "Nat"})  # no program writes a missing value in this case

Codes = str | float | Iterable[str | float] | None
Missing = Codes | Mapping[str, Codes]  # for all columns, or by column


def _key(cell: str) -> str:
    """A numeric code is the same however many zeros end it, and with either decimal mark."""
    text = likeness(cell)
    return text.replace(",", ".").rstrip("0").rstrip(".") if re.fullmatch(r"-?\d+[.,]\d+", text) else text


def codes_by_column(missing: Missing, names: Sequence[str]) -> list[set[str] | None]:
    """The user's codes for each column, or None where the usual ones hold."""

    def keys(codes: Codes) -> set[str] | None:
        if codes is None:
            return None
        codes = codes if isinstance(codes, Iterable) and not isinstance(codes, str) else [codes]
        return {"", *(_key(str(code)) for code in codes)}

    if not isinstance(missing, Mapping):
        return [keys(missing)] * len(names)
    if unknown := [name for name in missing if folded(name) not in map(folded, names)]:
        raise ValueError(
            f"missing codes are given for {unknown[0]!r}, which is not a column in use; name one of {list(names)}"
        )
    by_name = {folded(name): keys(codes) for name, codes in missing.items()}
    return [by_name.get(folded(name)) for name in names]


def find_missing(
    table: Table,
    column: pd.Series,
    name: str,
    codes: set[str] | None,
    *,
    may_be_words: bool,
    states: Sequence[str] = (),
) -> pd.Series:
    """A mask over the column. `states` are the only labels that it may hold, if those are known."""
    # A cell that starts with a digit keeps it in its key, which rules out most of a long column at a glance.
    digits = set(string.digits) - {code[:1] for code in codes or ()}
    keys = {cell: _key(cell) for cell in dict.fromkeys(cell for cell in column.tolist() if cell[:1] not in digits)}
    if codes is not None:
        if both := [state for state in states if _key(state) in codes]:
            raise ValueError(
                f"{both[0]!r} is both a state and a missing code; take it out of --missing, or give it for one column "
                "only, as in --missing dose=99"
            )
        absent = [cell for cell, key in keys.items() if key in codes]
        if any(re.fullmatch(r"-?\d+[.,]000", cell) for cell in absent):  # 99,000 is not 99 among numbers such as 500
            texts = cells.distinct(column)
            labels = dict(zip(texts, as_labels(texts), strict=True))
            is_whole = any(text.isdigit() for text in texts)
            absent = [cell for cell in absent if not (is_whole and labels[cell].endswith((".000", ",000")))]
        return column.isin(absent)

    usual = (_CERTAIN | _DOUBTFUL) - set(map(_key, states))
    absent = [cell for cell, key in keys.items() if key in usual]
    doubtful = [cell for cell in absent if keys[cell] in _DOUBTFUL or plain(cell) in _NAMES]
    if doubtful and may_be_words and not states and not cells.are_numbers(column[~column.isin(absent)]):
        table.notes.append(
            f"in column {name!r}, {cells.listing(map(repr, doubtful))} is read as a value like any other; if it means "
            "that the value is missing, list it in --missing"
        )
        absent = [cell for cell in absent if cell not in doubtful]
    return column.isin(absent)


def describe_codes(absent: pd.Series) -> str:
    """For a note on these missing cells: the words in them, any of which the user may have meant as a value."""
    words = [repr(cell) for cell in cells.distinct(absent) if cell]
    return f" (written {cells.listing(words)}; --missing sets the codes)" if words else ""
