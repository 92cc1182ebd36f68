"""Setting aside the plots that cannot be right, and telling the user of them."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from standwise.common.notes import Note
from standwise.common.wording import counted, listing, readable_unit
from standwise.estimation.arrays import Bools
from standwise.estimation.field.plausibility import IMPLAUSIBLE
from standwise.estimation.methods import DESIGN_BASED
from standwise.estimation.models.screening import EMPTY, ON_BARE_GROUND, TOO_HIGH, screen, unrelated

from ..inputs.plot_columns import responses
from ..population.survey import Survey

SET_ASIDE = "plots-set-aside"
_CAUSES = {
    TOO_HIGH: "a slipped decimal point or a wrong unit",
    ON_BARE_GROUND: "felled between the field visit and the scan, or misplaced",
    EMPTY: "felled since the scan, misplaced, or its trees are missing",
}
_STOUTEST = 8.0
"""A real tree has at most this diameter in cm for each metre of the canopy's top."""
_MOST_NAMED = 30
_WEAK = ("mean-only", "weak-model")


def set_aside(survey: Survey) -> Survey:
    """The survey with the plots that cannot be right left out of every model-based fit.

    A plot is not empty if another attribute or its tree list shows stock, as where one species is
    absent. One that a single sound tree makes too high is right too.
    """
    sample, plots, project = survey.sample, survey.inputs.plots, survey.project
    metrics, usable, found = _metrics(survey), sample.usable("model"), {}
    for name, response in responses(project).items():
        y = sample.table[response].where(usable).to_numpy()
        found[name] = y, screen(y, metrics, density=project.attributes[name].kind == "density")
    stocked = np.any([screening.stocked for _, screening in found.values()], axis=0)
    if survey.field is not None and "basal_area" in survey.field.values:
        stocked |= screen(
            np.where(usable, survey.field.values["basal_area"], np.nan), metrics
        ).stocked

    giant, wrong, doubted = _giants(survey), dict[int, str](), dict[int, str]()
    for name, (y, screening) in found.items():
        unit = f" {readable_unit(project.attributes[name].unit)}".rstrip()
        for verdicts, texts in ((screening.fault, wrong), (screening.doubt, doubted)):
            explained = np.where(verdicts == EMPTY, stocked, giant & (verdicts == TOO_HIGH))
            for row in np.flatnonzero((verdicts != "") & ~explained & ~sample.kept):
                text = f"{name} is {y[row]:,.4g}{unit} where the canopy suggests "
                text += f"{float(f'{screening.expected[row]:.2g}'):,g}"
                texts.setdefault(int(row), f"{text}; perhaps {_CAUSES[verdicts[row]]}")
    doubted = {row: text for row, text in doubted.items() if row not in wrong}
    reasons = np.full(len(plots), "", dtype=object)
    reasons[list(wrong)] = [f"Set aside: {text}." for text in wrong.values()]
    notes = (*survey.notes, *_notes(survey, wrong, doubted))
    return replace(survey, sample=replace(sample, set_aside=reasons), notes=notes)


def advised(survey: Survey, notes: Iterable[Note]) -> list[Note]:
    """The notes, with those on a weak model made warnings only where the positions may be why.

    That is where the canopy varies between the plots, and yet no attribute follows it. A uniform
    forest leaves little to predict, and stems show poorly in any canopy.
    """
    usable, values = (
        survey.sample.usable("model"),
        survey.sample.table[[*responses(survey.project).values()]],
    )
    if survey.field is not None and "basal_area" in survey.field.values:
        values = values.assign(**{"of the trees": survey.field.values["basal_area"].to_numpy()})
    doubt = unrelated(values[usable], _metrics(survey)[usable])
    advice = " Check that the plots' positions and their date match the delivery." * doubt
    return [
        replace(note, message=note.message + advice, warning=doubt) if note.code in _WEAK else note
        for note in notes
    ]


def with_doubtful_trees(survey: Survey) -> list[str]:
    """The ids of the plots with a tree that the checks of the tree list call implausible."""
    return [plot for note in survey.notes if note.code == IMPLAUSIBLE for plot in note.subjects]


def _metrics(survey: Survey) -> pd.DataFrame:
    return survey.sample.table[[c for c in survey.candidates if c not in survey.covariates.names]]


def _giants(survey: Survey) -> Bools:
    """The plots on which one tree, which the checks do not doubt, has most of the basal area."""
    plots = survey.inputs.plots
    if survey.field is None:
        return np.zeros(len(plots), bool)
    trees = survey.field.trees
    area = (trees["dbh"] ** 2 * trees["per_hectare"]).groupby(trees["plot"])
    most = (area.max() > area.sum() / 2).reindex(range(len(plots)), fill_value=False)
    thickest = trees["dbh"].groupby(trees["plot"]).max().reindex(range(len(plots)))
    top = survey.sample.table.get("max_z", pd.Series(np.nan, thickest.index))
    doubted = plots.ids.isin(with_doubtful_trees(survey))
    return np.asarray(most & ~(thickest > _STOUTEST * top) & ~doubted)


def _notes(survey: Survey, wrong: dict[int, str], doubted: dict[int, str]) -> list[Note]:
    methods = {m for settings in survey.project.attributes.values() for m in settings.methods}
    design = sorted(methods & set(DESIGN_BASED))
    advice = "Correct what is wrong. List a plot that is right in keep under [plots]."
    if design:
        advice += f" The design-based methods ({listing(design)}) keep all plots."
    kinds = {
        SET_ASIDE: (wrong, "that cannot be right, set aside from the models", advice),
        "doubtful-plots": (
            doubted,
            "far from what the canopy suggests, and still in the fit",
            "Under [plots], list a wrong plot in exclude, and a right one in keep.",
        ),
    }
    notes = []
    for code, (texts, what, remedy) in kinds.items():
        if ids := tuple(survey.inputs.plots.ids[sorted(texts)]):
            cases = [
                f"Plot {id}: {texts[row]}. " for id, row in zip(ids, sorted(texts), strict=True)
            ]
            more = f"Likewise {listing(ids[_MOST_NAMED:])}. " * (len(ids) > _MOST_NAMED)
            message = f"{counted(len(ids), 'plot')} {what}. {''.join(cases[:_MOST_NAMED])}{more}"
            notes.append(Note(code, message + remedy, len(ids), True, ids))
    return notes
