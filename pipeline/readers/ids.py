"""Ids stay as typed, and still join when another program has spelled them differently."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from standwise.common.notes import Note
from standwise.common.wording import listing

from ..errors import ProjectError

_WHOLE = re.compile(r"\+?(-?)0*([0-9]+)(?:[.,]0+)?")
_FRACTION = re.compile(r"[0-9]+,[0-9]+")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))
_NULL = re.compile(r"[<(\[]nul+[ao]?[>)\]]|#null!", re.IGNORECASE)
"""How desktop GIS and database programs show an empty cell, in several languages."""
_AMBIGUOUS = -2


def trim(text: str) -> str:
    """Strip padding and invisible marks, and compose accents."""
    if text.isascii():
        return text.strip()
    return unicodedata.normalize("NFC", text.translate(_INVISIBLE)).strip()


def is_null(text: str) -> bool:
    """Whether text such as ``<Null>`` stands for an empty cell, among names as among numbers."""
    return _NULL.fullmatch(text) is not None


def label(value: object) -> str | None:
    """Spell one cell as an id. Text stays as typed, and a stored 12.0 is ``"12"``.

    >>> [label(value) for value in (" 007 ", 12.0, 1.5, float("nan"), "")]
    ['007', '12', '1.5', None, None]
    """
    if isinstance(value, str):
        text = trim(value)
        return text if text and not is_null(text) else None
    if pd.isna(value) is True:
        return None
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)


def labels(values: Iterable[Any]) -> pd.Series:
    """Spell a column as ids, with None where a cell is empty.

    >>> labels([1.0, None, 12.0]).tolist()
    ['1', None, '12']
    """
    column = values if isinstance(values, pd.Series) else pd.Series(list(values), dtype=object)
    codes, distinct = pd.factorize(column)
    spelled = np.array([*map(label, distinct), None], dtype=object)
    return pd.Series(spelled[codes], index=column.index, name=column.name, dtype=object)


def id_key(text: str) -> str:
    """Reduce an id to what survives a spreadsheet: no leading zeros, ``.0`` or letter case.

    >>> [id_key(text) for text in ("007", "12.0", "12,0", "1.10", "North  A")]
    ['7', '12', '12', '1.10', 'north a']
    """
    if whole := _WHOLE.fullmatch(text):
        return whole[1] + whole[2]
    if _FRACTION.fullmatch(text):
        return text.replace(",", ".")
    return " ".join(text.casefold().split())


def bare_label(text: str) -> str:
    """A label without letter case, leading zeros, wide letters and a closing full stop."""
    return id_key(unicodedata.normalize("NFKC", text).rstrip(".,; "))


def lookalikes(labels: Iterable[str]) -> list[list[str]]:
    """The sets of distinct labels that are probably meant as one.

    >>> lookalikes(["spruce", "beech", "Spruce."])
    [['spruce', 'Spruce.']]
    """
    groups = defaultdict(list)
    for text in labels:
        groups[bare_label(text)].append(text)
    return [group for group in groups.values() if len(group) > 1]


def similar_ids(values: Iterable[Any], what: str, path: Path) -> list[Note]:
    """Warn of ids in one column that differ only as ``007`` and ``7`` do."""
    names = pd.Index(labels(values).dropna().unique(), dtype=object)
    if not (twins := names.map(id_key).duplicated(keep=False)).any():
        return []
    message = (
        f"{path.name}: {listing(map(repr, names[twins]))} differ only in spelling, "
        f"and count as different {what}. If they are the same, spell them alike."
    )
    return [Note("similar-ids", message, int(twins.sum()), warning=True)]


def match_ids(
    wanted: Iterable[Any], known: Iterable[Any], *, source: object = "The table"
) -> NDArray[np.intp]:
    """Find each wanted id among the known ones.

    An id that is typed the same way wins. Failing that, ``007``, ``7`` and ``7.0`` are one id.

    Parameters
    ----------
    wanted, known
        Ids, as text or numbers. A known id that repeats is found at its first place.
    source
        The file that holds the wanted ids, for the message.

    Returns
    -------
    numpy.ndarray
        Positions in `known`, and -1 for an id that is empty or unknown.

    Raises
    ------
    ProjectError
        If an id fits several known ones equally, as ``7.0`` fits ``007`` and ``07``.

    Examples
    --------
    >>> match_ids([7, "12.0", "x", None], ["12", "007"]).tolist()
    [1, 0, -1, -1]
    """
    exact: dict[str, int] = {}
    for position, text in enumerate(labels(known).tolist()):
        if text is not None:
            exact.setdefault(text, position)
    codes, distinct = pd.factorize(labels(wanted))
    found = np.array([*(exact.get(text, -1) for text in distinct), -1], dtype=np.intp)
    if len(rest := np.flatnonzero(found[:-1] < 0)):
        loose: dict[str, int] = {}
        for text, position in exact.items():
            key = id_key(text)
            loose[key] = _AMBIGUOUS if key in loose else position
        found[rest] = [loose.get(id_key(text), -1) for text in distinct[rest]]
    if len(unsure := distinct[found[:-1] == _AMBIGUOUS]):
        keys = {id_key(text) for text in unsure}
        rivals = [repr(text) for text in exact if id_key(text) in keys]
        raise ProjectError(
            f"{source}: the id {listing(map(repr, unsure))} could stand for any of "
            f"{listing(rivals)}. Spell the ids the same way in both files."
        )
    positions: NDArray[np.intp] = found[codes]
    return positions


def respell_ids(
    wanted: Iterable[Any], known: Iterable[Any], *, source: object = "The table"
) -> pd.Series:
    """Spell ids as another table does, so that a plain join works. Unknown ids stay as typed.

    >>> respell_ids(["7", "12.0", "x"], ["12", "007"]).tolist()
    ['007', '12', 'x']
    """
    typed = labels(wanted)
    spellings = np.array([*labels(known).dropna().unique(), None], dtype=object)
    positions = match_ids(typed, spellings, source=source)
    spelled = np.where(positions < 0, typed.to_numpy(), spellings[positions])
    return pd.Series(spelled, index=typed.index, name=typed.name, dtype=object)
