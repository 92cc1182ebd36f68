"""An area's notes on all attributes together, with nothing said twice."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from standwise.common.notes import Note
from standwise.common.wording import listing, sentences
from standwise.estimation.arrays import Ints

from ..qgis.themes import Theme


def joined_notes(
    frame: pd.DataFrame, wholes: Mapping[str, Sequence[str]], themes: Sequence[Theme] = ()
) -> tuple[list[str], Ints]:
    """The distinct texts, and each row's. A text has a line for each set of attributes.

    `wholes` names the attributes, each with those of its parts whose own remarks count too.
    `themes` give their labels.
    """
    names = [name for whole, parts in wholes.items() for name in (whole, *parts)]
    notes = frame[[f"{name}_note" for name in names]]
    codes = notes.groupby(list(notes), sort=False).ngroup().to_numpy()
    distinct = notes.iloc[np.unique(codes, return_index=True)[1]].to_numpy()
    labels = {name: name for name in names} | {theme.name: theme.heading for theme in themes}
    return [_text(dict(zip(names, row, strict=True)), wholes, labels) for row in distinct], codes


def untold(text: str, notes: Sequence[Note]) -> str:
    """The sentences of an area's note that no warning of the run has."""
    warnings = " ".join(note.message for note in notes if note.warning)
    return " ".join(sentence for sentence in sentences(text) if sentence not in warnings)


def _text(
    notes: Mapping[str, str], wholes: Mapping[str, Sequence[str]], labels: Mapping[str, str]
) -> str:
    said: dict[str, list[str]] = {}
    for whole, parts in wholes.items():
        for sentence in (own := sentences(notes[whole])):
            said.setdefault(sentence, []).append(whole)
        for part in parts:
            for sentence in (s for s in sentences(notes[part]) if s not in own):
                said.setdefault(sentence, []).append(part)
    # Each note has the gravest first, so a sentence that follows another in any is the lesser.
    places = [{s: i for i, s in enumerate(sentences(note))} for note in notes.values()]
    lines: dict[str, list[str]] = {}
    for sentence in sorted(said, key=lambda s: max(own.get(s, 0) for own in places)):
        names = said[sentence]
        heading = (
            "" if set(names) >= set(wholes) else f"{listing(map(labels.get, names), limit=4)}: "
        )
        lines.setdefault(heading, []).append(sentence)
    return "\n".join(heading + " ".join(own) for heading, own in lines.items())
