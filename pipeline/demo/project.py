"""A simulated forest, run like any other project and compared with its known truth."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path

import pandas as pd

from standwise.common.scratch import scratch_folder

from ..errors import ProjectError
from ..files import plain_write_errors, refuse_open, write_csv
from ..fitting.levels import STANDS
from ..project.output_names import QGIS_PROJECT, REPORT, SHEETS
from ..resources import Progress, Resources
from ..results import Results
from ..run import run_project
from . import Forest, simulate_forest, write_forest

_WRITTEN = ".standwise-demo.json"
"""The checksums of the files that the demo wrote, which are the only ones that it replaces."""


@dataclass(frozen=True, eq=False)
class Demo:
    """The demo's results, and how they compare with the truth.

    Attributes
    ----------
    accuracy
        For each attribute, level and method: the ``areas`` with an interval, their ``bias``,
        ``rmse`` and root mean square ``se``, and in how many the interval ``holds`` the truth.
    """

    results: Results
    accuracy: pd.DataFrame

    def __str__(self) -> str:
        rows, groups = self.accuracy, {}
        for name, attribute in self.results.record["attributes"].items():
            mapped = rows[rows["method"] == next(iter(attribute["methods"]))]
            groups[name] = mapped[mapped["attribute"] == name]
            for each in attribute.get("breakdowns", ()):
                groups[f"  {each['title']}"] = mapped[mapped["attribute"].isin(each["parts"])]
        levels = list(rows["level"].unique())
        lines = [
            f"{'Against the truth':<20}{'95% intervals that hold':>33}{'error in a stand':>25}",
            _line("of the simulation", levels, ["real", "stated", "bias"]),
            *(_scores(title, own, levels) for title, own in groups.items()),
        ]
        stands = rows[rows["level"] == STANDS]
        shown = pd.concat(groups.values()).index
        wholes = stands[stands["attribute"].isin(groups)].drop(shown, errors="ignore")
        for what, own in (
            ("Least often held on the map", stands[stands.index.isin(shown)]),
            ("Among the other methods", wholes),
        ):
            if len(own):
                worst = own.loc[(own["holds"] / own["areas"]).idxmin()]
                by = f" by {worst['method']}" * (own is wholes)
                held = f"{worst['holds']} of {worst['areas']} stands"
                lines.append(f"{what}: {worst['attribute']}{by}, in {held}.")
        look = f"Open {REPORT}, {SHEETS} (a page for each stand), or {QGIS_PROJECT}."
        return "\n".join([str(self.results), look, "", *lines])


def _line(title: str, counts: Sequence[str], errors: Sequence[str]) -> str:
    return f"{title:<20}{''.join(f'{c:>11}' for c in counts)} {''.join(f'{e:>8}' for e in errors)}"


def _scores(title: str, rows: pd.DataFrame, levels: Sequence[str]) -> str:
    """How often the intervals of `rows` hold together, and their errors in the stands."""
    sums = rows.groupby("level", observed=False)[["holds", "areas"]].sum().loc[list(levels)]
    stands = rows[rows["level"] == STANDS]
    errors = [*(_root_mean_square(stands[name]) for name in ("rmse", "se")), stands["bias"].mean()]
    counts = [f"{holds} of {areas}" for holds, areas in sums.to_numpy()]
    return _line(title, counts, [f"{error:.1f}" for error in errors])


def run_demo(
    folder: str | Path,
    *,
    seed: int = 0,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Demo:
    """Write a simulated delivery with ``project.toml`` into `folder`, and run it.

    The truth is written too, as ``truth.csv``. Files that the demo did not write, or that were
    changed since, are never replaced.
    """
    folder = Path(folder)
    for _ in Resources(progress=progress).steps("Simulating the forest", [seed]):
        forest = simulate_forest(seed)
        _write_project(forest, folder)
    results = run_project(folder / "project.toml", workers=workers, progress=progress)
    return Demo(results, against_truth(results.estimates, forest.truth(parts=True)))


def against_truth(estimates: pd.DataFrame, truth: pd.DataFrame) -> pd.DataFrame:
    """Sum up the errors of the estimates that have an interval."""
    rows = estimates.dropna(subset="ci_low").merge(truth, on=["level", "area", "attribute"])
    rows = rows.assign(
        error=rows["estimate"] - rows["value"],
        holds=rows["value"].between(rows["ci_low"], rows["ci_high"]),
    )
    order = {
        key: pd.Categorical(rows[key], rows[key].unique())
        for key in ("attribute", "level", "method")
    }
    return (
        rows.assign(**order)
        .groupby(list(order), observed=True)
        .agg(
            areas=("error", "size"),
            bias=("error", "mean"),
            rmse=("error", _root_mean_square),
            se=("se", _root_mean_square),
            holds=("holds", "sum"),
        )
        .reset_index()
    )


def _root_mean_square(values: pd.Series) -> float:
    return float((values**2).mean() ** 0.5)


def _write_project(forest: Forest, folder: Path) -> None:
    with plain_write_errors(folder):
        folder.mkdir(parents=True, exist_ok=True)
        with scratch_folder(folder) as draft:
            write_forest(forest, draft, heights=3)
            write_csv(forest.truth(parts=True), draft / "truth.csv")
            page = files(__package__) / "templates" / "demo.toml"
            (draft / "project.toml").write_bytes(page.read_bytes())
            paths = [path for path in sorted(draft.rglob("*")) if path.is_file()]
            new = {path.relative_to(draft).as_posix(): _checksum(path) for path in paths}
            known = _refuse_foreign(folder, new)
            for name in new:
                refuse_open(folder / name)
            # Old and new checksums both count, in case the moves below are broken off.
            both = {name: [*known.get(name, [])[-1:], checksum] for name, checksum in new.items()}
            (folder / _WRITTEN).write_text(json.dumps(both), encoding="utf-8")
            (folder / "tiles").mkdir(exist_ok=True)
            for name in new:
                (draft / name).replace(folder / name)


def _refuse_foreign(folder: Path, new: dict[str, str]) -> dict[str, list[str]]:
    """Return the checksums of an earlier demo, if all files in the way are its own."""
    try:
        known: dict[str, list[str]] = dict(json.loads((folder / _WRITTEN).read_bytes()))
    except (OSError, ValueError, TypeError):
        known = {}
    tiles = [path.relative_to(folder).as_posix() for path in folder.glob("tiles/[!.]*")]
    for name in dict.fromkeys([*new, *tiles]):
        path = folder / name
        if path.exists() and not (path.is_file() and _checksum(path) in known.get(name, ())):
            raise ProjectError(
                f"{path} is not as a demo wrote it, and would be replaced or read. Name a new "
                f"folder, or run that project with: standwise run {folder / 'project.toml'}"
            )
    return known


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
