"""The entry to the package. It imports the rest late, since libSBML is optional and slow to load."""

from __future__ import annotations

import importlib.util
import os
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .network import SBML


def require_libsbml() -> None:
    if importlib.util.find_spec("libsbml") is None:
        raise ImportError("reading SBML needs libSBML; run: pip install python-libsbml")


def read_sbml(path: str | os.PathLike) -> SBML:
    """Reads a reaction network from a file in SBML Level 2 or 3. It needs the extra `sbml`.

    Amounts are counts, and each kinetic law is the whole propensity of its reaction. The result has the names of the
    `species`, the `parameters` with their values, and `model(values)`, which makes a `ReactionNetwork`.

    Raises:
        ValueError: for a file that is not valid, passes a limit, or has anything that is not supported.

    Args:
        path: of the file.

    Examples:
        >>> sbml = mjp.read_sbml("decay.xml")
        >>> sbml.model({"k": 0.3}).species
        ('X',)
    """
    require_libsbml()
    from .._build.graph import blaming
    from .._errors import warn_caller
    from .document import read_document
    from .network import SBML
    from .system import read_system

    with blaming(os.fspath(path)):
        system = read_system(read_document(path))
        sbml = SBML(system)
        sbml.model()
    for note in system.notes:
        warn_caller(f"{os.fspath(path)}: {note}")
    return sbml
