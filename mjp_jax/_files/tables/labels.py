"""Labels of subjects, nodes, states and levels. Two that differ in the file become one only with a note."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from typing import TYPE_CHECKING

from .cells import by_value, distinct, listing, tidy
from .table import Table

if TYPE_CHECKING:
    import pandas as pd

_DECIMAL, _WHOLE = re.compile(r"-?\d+(\.\d+)?"), re.compile(r"(-?\d+)[.,]0+")
_NUMBER = re.compile(r"-?\d[\d.,]*")
_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}[.,]000")  # or a whole number with three decimals
_GROUPED = re.compile(r"-?[1-9]\d{0,2}([.,' \N{RIGHT SINGLE QUOTATION MARK}])\d{3}(\1\d{3})*")


def label(text: Hashable) -> str:
    """One label on its own. A spreadsheet writes the code 2 as 2.0 or 2,0."""
    text = tidy(str(text))
    return whole[1] if text.endswith("0") and (whole := _WHOLE.fullmatch(text)) else text


def as_labels(texts: Iterable[Hashable], known: Collection[str] = ()) -> list[str]:
    """Labels that stand together. Among numbers without such decimals, 1,000 is a thousand, and stays as it is."""
    tidied = [tidy(str(text)) for text in texts]
    short = list(map(label, tidied))
    if short == tidied:
        return short
    bare = {text for text, own in zip(tidied, short, strict=True) if text == own and _NUMBER.fullmatch(text)}

    def stays(text: str, own: str) -> bool:
        return text in known or bool(_THOUSANDS.fullmatch(text) and bare and (own in bare or own not in known))

    return [text if stays(text, own) else own for text, own in zip(tidied, short, strict=True)]


def plain(text: str) -> str:
    """A label without full-width letters, invisible characters or a trailing full stop."""
    if text.isascii() and text.isalnum():
        return text
    text = unicodedata.normalize("NFKC", text)
    if not text.isprintable():
        text = "".join(letter for letter in text if unicodedata.category(letter) not in ("Cc", "Cf"))
    text = tidy(text.rstrip(". \N{IDEOGRAPHIC FULL STOP}") or text)
    return text if _THOUSANDS.fullmatch(text) else label(text)


def likeness(text: str) -> str:
    """What the spellings of one label have in common."""
    return plain(text).casefold()


def find_label(
    given: Hashable, labels: Sequence[str], keys: Sequence[Callable[[str], str]] = (likeness, label)
) -> int | None:
    """The place of the label that an option means: as it is written, or else by the first key that finds one."""
    for key in (tidy, *keys):
        wanted = key(str(given))
        if (place := next((place for place, text in enumerate(labels) if key(text) == wanted), None)) is not None:
            return place
    return None


def first_alike(labels: Iterable[str], key: Callable[[str], str] = likeness) -> tuple[str, str] | None:
    """Two of these distinct labels that may be spellings of one."""
    seen: dict[str, str] = {}
    for text in labels:
        if (other := seen.setdefault(key(text), text)) != text:
            return other, text
    return None


def in_natural_order(labels: Iterable[str]) -> list[str]:
    return sorted(
        labels, key=lambda text: (0, float(text), text) if _DECIMAL.fullmatch(text) else (1, 0.0, text.casefold())
    )


def _relabelled(table: Table, column: pd.Series, place: str, labels: dict[str, str], remedy: str = "") -> pd.Series:
    """`labels` has the label of each distinct cell."""
    if not (changed := {cell: own for cell, own in labels.items() if cell != own}):
        return column
    spellings = Counter(labels.values())
    told = [
        f"{cell!r} as {own!r}"
        for cell, own in changed.items()
        if spellings[own] > 1 or (own != tidy(cell) and (_THOUSANDS.fullmatch(tidy(cell)) or own != label(cell)))
    ]
    if told:
        table.notes.append(f"in {place}, read {listing(told)}{remedy}")
    return by_value(column, labels.__getitem__)


def one_spelling(
    table: Table, column: pd.Series, place: str, known: Sequence[str] = (), *, shorten: bool = True, remedy: str = ""
) -> pd.Series:
    """Labels that differ only in case, width or a trailing full stop become one: the known, or the commonest."""
    cells = Counter(column.tolist())
    labels = dict(zip(cells, as_labels(cells, known) if shorten else map(tidy, cells), strict=True))
    counts: Counter[str] = Counter()
    for cell, text in labels.items():
        counts[text] += cells[cell]
    ranked = sorted(counts, key=lambda text: (text == plain(text), counts[text], text))
    spelling = {likeness(text): text for text in [*ranked, *known]}
    chosen = {cell: text if text in known else spelling[likeness(text)] for cell, text in labels.items()}
    return _relabelled(table, column, place, chosen, remedy)


def _identity(text: str) -> str:
    is_grouped = len(text) > 4 and not text.isalnum() and _GROUPED.fullmatch(text)
    return (re.sub(r"[^-\d]", "", text) if is_grouped else likeness(text)).lstrip("0")


def identifiers(table: Table, column: pd.Series, name: str, what: str = "subjects") -> pd.Series:
    """Labels that look alike stay apart, since identifiers such as "aB" and "Ab" may well be two people's."""
    cells = distinct(column)
    labels = _relabelled(table, column, f"column {name!r}", dict(zip(cells, as_labels(cells), strict=True)))
    if alike := first_alike(cells if labels is column else distinct(labels), _identity):
        table.notes.append(
            f"column {name!r} has labels that look alike, such as {alike[0]!r} and {alike[1]!r} (row "
            f"{(labels == alike[1]).idxmax()}), which are read as different {what}; if they are one, spell them alike"
        )
    return labels
