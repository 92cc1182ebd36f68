"""The record of something that was dropped or assumed, and the order in which to tell it."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Note:
    """One thing that was dropped, repaired or assumed on the way to a result.

    Attributes
    ----------
    code
        A stable name for programs, such as ``"noise-points"``.
    message
        A whole sentence for people. Its words may change, so programs should go by the code.
    count
        How many points, files or rows it concerns, where that can be counted.
    warning
        Whether the user should look at it before relying on the result.
    subjects
        The attributes, plots, stands or files that it is about, for programs. Empty where it
        concerns the whole result.
    """

    code: str
    message: str
    count: int | None = None
    warning: bool = False
    subjects: tuple[str, ...] = ()


_GRAVITY = (
    # The run has left out some of the user's data by its own judgement.
    "plots-set-aside",
    # All figures may be wrong, by more than their intervals say.
    """inputs-changed implausible-trees factor-unit zero-values incomplete-trees trees-within-plot
    overlooked-column no-canopy ground-only two-flights z-unit-assumed tall-canopy below-terrain
    zero-is-nodata gaps-are-nodata crs-out-of-area little-overlap clips-of-another-kind mean-only
    worse-than-mean weak-model far-beyond-plots biased low-coverage implausible-stock
    unconfirmed-guess unknown-unit""",
    """rough-volume ground-offset attribute-from-trees empty-plots repeated-trees drawn-plots
    uncorrected-edge rough-datum-shift high-class heights-apart""",
    # Some forest has no estimate.
    """uncovered-stands barely-covered-stands stands-without-cells stands-outside-delivery
    stands-without-forest empty-stands areas-outside-forest skipped-tile files-not-read""",
    # The intervals may be too narrow.
    "doubtful-plots fit border-cells",
    # Any other warning: something to check in a few plots, stands or files.
    "",
    # The run has dealt with it, or it does not touch the stands' figures.
    "partly-covered-stands plot-and-cell-size",
    """zero-filled-raster stand-mismatch stray-points isolated-points method-failed cells-only
    rasters-of-stands no-surfaces little-memory""",
)
_RANKS = {code: rank for rank, codes in enumerate(_GRAVITY) for code in codes.split()}


def gravest_first(notes: Iterable[Note]) -> list[Note]:
    """The warnings by the harm that they may do, and then the other notes as they came.

    >>> notes = [Note("a", ""), Note("b", "", warning=True), Note("no-canopy", "", warning=True)]
    >>> [note.code for note in gravest_first(notes)]
    ['no-canopy', 'b', 'a']
    """
    usual = _GRAVITY.index("")
    return sorted(notes, key=lambda n: _RANKS.get(n.code, usual) if n.warning else len(_GRAVITY))


def said_once(notes: Iterable[Note], names: Collection[str]) -> list[Note]:
    """Join the notes that say the same after a heading that begins with one of `names`.

    >>> notes = [Note("a", "volume: Few plots."), Note("a", "height: Few plots.")]
    >>> said_once(notes, ["volume", "height"])[0].message
    'volume, height: Few plots.'
    """
    alike: dict[Note, tuple[dict[str, None], dict[str, None]]] = {}
    for note in notes:
        heading, colon, text = note.message.partition(": ")
        if not (colon and heading.partition(" ")[0] in names):
            alike[note] = {}, dict.fromkeys(note.subjects)
            continue
        headings, subjects = alike.setdefault(replace(note, message=text, subjects=()), ({}, {}))
        headings[heading] = None
        subjects |= dict.fromkeys(note.subjects)
    joined = []
    for note, (headings, subjects) in alike.items():
        start = ("; " if "," in "".join(headings) else ", ").join(headings)
        message = f"{start}: {note.message}" if start else note.message
        joined.append(replace(note, message=message, subjects=tuple(subjects)))
    return joined


def note_line(note: Note) -> str:
    """A note's message after its gravity."""
    return f"{'Warning' if note.warning else 'Note'}: {note.message}"
