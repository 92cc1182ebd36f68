"""Reading what a run has stored."""

import json
import textwrap
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from standwise.common.labels import label_of
from standwise.common.notes import Note, gravest_first, note_line
from standwise.common.wording import counted, listing, readable_unit, suggestion

from .errors import ProjectError
from .files import plainly_named, read_csv

if TYPE_CHECKING:
    import geopandas as gpd

FORMAT = 1
"""The version of the project file and of the results."""

DETAILS = "details.csv"
GEOPACKAGE = "inventory.gpkg"
RECORD = "run.json"
"""Lists the files that standwise wrote. It leaves first and arrives last, so a folder that has
it holds the whole of one run."""

_PARTS, _WIDTH = 6, 80
_TEXT = ("level", "area", "attribute", "method", "note")


@dataclass(frozen=True, eq=False)
class Results:
    """The results in an output folder.

    Attributes
    ----------
    estimates
        The columns of ``estimates.csv``, and the totals and others of ``details.csv``.
    notes
        What was dropped or assumed.
    record
        The content of ``run.json``.
    """

    folder: Path
    estimates: pd.DataFrame = field(repr=False)
    notes: tuple[Note, ...] = field(repr=False)
    record: Mapping[str, Any] = field(repr=False)

    def layer(self, name: str) -> "gpd.GeoDataFrame":
        """Read a layer of the GeoPackage: stands, region, plots, segments, or a level of groups.

        Raises
        ------
        ProjectError
            If there is no such layer, or the folder now holds another run.
        """
        import pyogrio

        if read_record(self.folder) != self.record:
            raise ProjectError(f"{self.folder} now holds a later run. Open it with read_results.")
        with _finished(self.folder), plainly_named(self.folder / GEOPACKAGE) as path:
            layers = [layer for layer, shape in pyogrio.list_layers(path) if shape]
            if name in layers:
                return pyogrio.read_dataframe(path, layer=name)
        raise ProjectError(
            f"{self.folder / GEOPACKAGE} has no layer {name!r}.{suggestion(str(name), layers)} "
            f"Its layers are {listing(layers)}."
        )

    def __str__(self) -> str:
        lines = []
        for name, attribute in self.record["attributes"].items():
            lines += self._summary(name, attribute)
        warnings = [note_line(note) for note in gravest_first(self.notes) if note.warning]
        others = len(self.notes) - len(warnings)
        more = f"; report.html has {counted(others, 'further note')}" if others else ""
        return "\n".join([*lines, *warnings, f"Results are in {self.folder}{more}."])

    def _summary(self, name: str, attribute: Mapping[str, Any]) -> list[str]:
        label, method = next(iter(attribute["methods"].items()))
        region, unit = method["region"], f" {readable_unit(attribute['unit'])}".rstrip()
        rows = self.estimates.query("level == 'stands' and attribute == @name and method == @label")
        interval = "no interval"
        if region["ci_low"] is not None:
            interval = f"95% interval {_number(region['ci_low'])} to {_number(region['ci_high'])}"
        shown = label_of(name, self.record["settings"]["attributes"][name].get("label"))
        line = f"{shown}: {_number(region['estimate'])}{unit} ({interval})"
        line += f" on {_number(region['area_ha'])} ha" + f", by {label}" * (label != "unit-bayes")
        if region["total"] is not None:
            line += f"; total {_number(region['total'])}{unit.rpartition('/')[0]}"
        median = rows["relative_error"].dropna().median() if rows["se"].notna().any() else None
        lines = [
            line,
            f"  {rows['estimate'].count()} of {len(rows)} stands estimated from "
            f"{attribute['plots']['used']} plots; median standard error {_number(median, 2)}%",
            *(_breakdown(each) for each in attribute.get("breakdowns", ())),
        ]
        if (selection := attribute.get("selection")) and selection["strategy"] == "blend":
            rmse, main = _number(selection["accuracy"]["rmse"]), list(selection["importance"])
            how = f"Learnt mainly from {', '.join(main[:3])}" if main else "The plots' mean alone"
            return [*lines, f"  {how}", f"  Cross-validated error on a plot: {rmse}{unit}"]
        chosen = [f"formula = {_toml(attribute['formula'])}"] if "selection" in attribute else []
        if chosen and "k" in method["choices"] and not label.endswith("-segments"):
            chosen.append(f"k = {_toml(method['choices']['k'])}")
        if chosen:
            lines.append(f"  Chosen from the data; to keep it, paste under [attributes.{name}]:")
        return lines + [f"    {line}" for line in chosen]


def _breakdown(record: Mapping[str, Any]) -> str:
    """The region's shares: the classes in order, or else the largest parts."""
    shares = [(part["label"], part["region"]["share"] or 0) for part in record["parts"].values()]
    if not record["ordered"] or len(shares) > _PARTS:
        shares.sort(key=lambda pair: -pair[1])
    # A line breaks between the parts, and never within one.
    items = [f"{label} {share:.0%}".replace(" ", "\xa0") for label, share in shares]
    text = f"  {record['title'][0].upper()}{record['title'][1:]}: {listing(items, limit=_PARTS)}"
    lines = textwrap.fill(text, _WIDTH, subsequent_indent="    ", break_on_hyphens=False)
    return lines.replace("\xa0", " ")


def _toml(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def _number(value: float | None, digits: int = 3) -> str:
    if value is None:
        return "unknown"
    return (
        f"{value:,.0f}" if abs(value) >= 10 ** (digits - 1) else f"{value:#.{digits}g}".rstrip(".")
    )


def read_results(folder: str | Path) -> Results:
    """Open the output folder of a run by this or an earlier version.

    Raises
    ------
    ProjectError
        If it holds no finished run, or one in a later format.
    """
    folder, record = Path(folder), read_record(Path(folder))
    with _finished(folder):
        notes = tuple(
            Note(**note | {"subjects": tuple(note.get("subjects", ()))}) for note in record["notes"]
        )
        return Results(folder, read_csv(folder / DETAILS, text=_TEXT), notes, record)


def read_record(folder: Path) -> dict[str, Any]:
    """The content of ``run.json``, if it is in a format that this version reads."""
    with _finished(folder):
        record = dict(json.loads((folder / RECORD).read_text(encoding="utf-8")))
        later = record["format"] > FORMAT
    if later:
        raise ProjectError(
            f"{folder / RECORD} is in format {record['format']}, and this standwise reads "
            f"format {FORMAT}. Upgrade standwise."
        )
    return record


@contextmanager
def _finished(folder: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, LookupError, TypeError, RuntimeError) as error:
        raise ProjectError(
            f"{folder} holds no finished run ({error}). Run the project, or name its output folder."
        ) from error
