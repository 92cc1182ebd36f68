"""Class accuracy from a table in a file: the function under ``standwise classes``."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from standwise.common.notes import Note
from standwise.estimation.classes import ClassAccuracy, class_accuracy, optimal_breaks
from standwise.estimation.errors import EstimationError

from ..errors import ProjectError
from ..files import CSV, check_output, replacing, write_csv
from ..readers.tables import numbers, read_table


def assess_classes(
    table: str | Path,
    output: str | Path | None = None,
    *,
    observed: str,
    predicted: str,
    classes: int | None = None,
    breaks: Sequence[float] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    **search: Any,
) -> ClassAccuracy:
    """Judge given or optimal map classes by a table of observed and predicted values.

    Parameters
    ----------
    table
        A CSV, XLSX or vector file with one row per plot.
    output
        The CSV to write: ``low, high, n, users_accuracy, producers_accuracy``.
    observed, predicted
        The two columns.
    classes, breaks
        The number of classes whose limits are to be found, or the limits themselves.
    encoding, decimal
        The code page and the decimal mark, for CSVs that leave them open.
    search
        The keywords of `standwise.estimation.classes.optimal_breaks`.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = Path(folder, "plots.csv")
    ...     _ = path.write_text("field,map\\n50,60\\n80,120\\n150,140\\n190,170\\n", "utf-8")
    ...     assess_classes(path, observed="field", predicted="map", classes=2).breaks
    (0.0, 120.0, 200.0)
    """
    path = Path(table)
    if (classes is None) == (breaks is None):
        raise ProjectError(
            "Give either the number of classes to find (--classes 5) or their limits "
            "(--breaks 0,200,400,900)."
        )
    if breaks is not None and any(search.get(k) is not None for k in ("low", "high", "min_width")):
        raise ProjectError(
            "--low, --high and --min-width guide the search. Drop them, or --breaks."
        )
    if output is not None:
        check_output(Path(output), CSV, [path])
    found: list[Note] = []
    frame = read_table(
        path, expect=[observed, predicted], encoding=encoding, decimal=decimal, notes=found
    )
    seen, mapped = numbers(frame, observed, path), numbers(frame, predicted, path)
    if seen.name == mapped.name:
        raise ProjectError(
            f"{path}: the column {seen.name!r} is named as both observed and predicted. "
            "Name two columns."
        )
    notes = [note.message for note in found]
    try:
        if breaks is None:
            breaks = optimal_breaks(seen, mapped, classes or 0, **search)
            notes.append("The limits were chosen on these plots, which flatters the accuracies.")
        accuracy = class_accuracy(seen, mapped, breaks)
    except EstimationError as error:
        raise ProjectError(f"{path}: {error}") from error
    if output is not None:
        with replacing(Path(output), [path]) as draft:
            write_csv(accuracy.table, draft)
    return replace(accuracy, notes=(*accuracy.notes, *notes))
