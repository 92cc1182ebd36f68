"""The names by which files and columns usually go, in the languages of forest inventory."""

import re
from dataclasses import dataclass, replace

import pandas as pd

from standwise.estimation.field.units import Unit

from ...inputs.plot_columns import unit_in_name
from ...inputs.trees.columns import DBH_NAMES, HEIGHT_NAMES
from ...readers.layout import name_key

ROLE_WORDS = {
    role: frozenset(words.split())
    for role, words in {
        "chm": "chm ndsm ndom mnh mnc vhm canopy",
        "dtm": "dtm dem dgm mnt mdt terrain",
        "dsm": "dsm dom mns mds surface",
        "metrics": "metrics metric predictors",
        "mask": "mask maske masque mascara forestmask waldmaske",
        "ground": "ground grd boden sol",
        "trees": "tree trees treelist stems baum baeume bäume arbres arboles",
        "plots": "plot plots placettes parcelas stichproben probekreise koealat provytor",
        "stands": "stand stands compartments bestand bestaende bestände rodales peuplements kuviot",
    }.items()
}
STAND_NAMES = (
    *("stand", "stand_id", "standid", "id_stand", "stand_no", "stand_nr", "compartment"),
    *("bestand", "rodal", "kuvio", "parcelle", "unit", "unit_id"),
)
GROUP_NAMES = (
    *("district", "municipality", "county", "estate", "owner", "ownership", "forest"),
    *("revier", "forstamt", "gemeinde", "commune", "kommune"),
)
CLUSTER_NAMES = ("cluster", "cluster_id", "clusterid", "tract", "trakt", "grappe", "conglomerado")
STRATUM_NAMES = ("stratum", "strate", "estrato")
YEAR_NAMES = ("year", "jahr", "annee", "année", "año")
DISTANCE_NAMES = ("distance", "distance_m", "dist", "distanz", "entfernung")
AZIMUTH_NAMES = ("azimuth", "azimuth_gon", "azimuth_deg", "azimut", "bearing")

_ID = re.compile(r"(^|_)(o?f?id|objectid|no|nr|num|number|code|key)(_|$)|[a-z]{4}id$")
_ID_WORD = re.compile(
    r"(num|nro|nr|id|cod)_?(parc|plot|plac|punkt|point|rodal|stand).*|.*(nummer|cd|nr)"
)
_AREA = re.compile(r"(plot_?)?(area|superf|surface|fl(ä|ae)che)(?!.*(bas|terr)).*|probefl(ä|ae)che")
_COORDINATE = re.compile(
    r"(^|_)(x|y|lon|long|lng|lat)(_|$|\d|utm)|utm|coord|easting|northing|longitud|latitud|wgs|etrs"
    r"|rechtswert|hochwert"
)
_NO_ATTRIBUTE = re.compile(
    r"(z|elev(ation)?|alt(itude)?|slope|aspect|year|date|month|size|weight|phase|crew|[hvp]dop"
    r"|accuracy|column|shape|radio|rayon|radius|site|species|type|class)(_.*)?"
)


@dataclass(frozen=True)
class Attribute:
    """What a column's name says of it. The lowest `rank` is the first to be mapped."""

    what: str
    unit: str
    kind: str
    rank: int
    guessed: bool = False


_HEIGHT, _DIAMETER = Attribute("a height", "m", "mean", 6), Attribute("a diameter", "cm", "mean", 6)
_ATTRIBUTES = {
    r"(vol(ume|umen)?|t?vol|v|vcc|vorrat|stock)": Attribute("volume", "m3/ha", "density", 0),
    r"(agb|biomass[ae]?|carbon)": Attribute("biomass", "t/ha", "density", 1),
    r"(g|ba|basal|basal_?area|gha|grundfl(ä|ae)che)": Attribute(
        "basal area", "m2/ha", "density", 2
    ),
    r"(n|nha|tp[ah]|stems?|stem_(density|number|count)|stammzahl)": Attribute(
        "stems", "1/ha", "density", 3
    ),
    r"(d[gmq0]?|qmd)": _DIAMETER,
    r"(h[glmo0]?|h_?dom|h100|lorey)": _HEIGHT,
    r"(age|alter)": Attribute("an age", "years", "mean", 7),
}
_ON_ACRES = {"m3": "ft3", "m2": "ft2", "t": "ton"}
_MOST_VISITS = 12
"""Whole numbers up to this are codes or count visits, and are no stock."""
_LARGEST_SIZES, _STOCK_SPREAD = (100, 600), 0.3
"""No stand is taller in m, or in dm. Between the two, a stock shows by its relative spread."""


def looks_like_id(name: str) -> bool:
    """Whether a column or band seems to hold ids.

    >>> [looks_like_id(name) for name in ("ID_SMA", "BlockID", "P95")]
    [True, True, False]
    """
    return bool(_ID.search(name_key(name)) or _ID_WORD.fullmatch(name_key(name)))


def is_area(name: str) -> bool:
    """Whether a column seems to hold the area of a plot."""
    return bool(_AREA.fullmatch(name_key(name)))


def may_be_attribute(name: str) -> bool:
    """Whether a number column is anything other than an id or a description of the site."""
    key = name_key(name)
    placed = is_area(name) or _COORDINATE.search(key) or _NO_ATTRIBUTE.fullmatch(key)
    return not (looks_like_id(name) or placed)


def recognise(name: str) -> Attribute | None:
    """Tell an attribute by its name, which may carry a unit, a species or the word "mean".

    >>> recognise("G_m2_ha").unit, recognise("D_mean_cm").kind, recognise("P95")
    ('m2/ha', 'mean', None)
    """
    key = re.sub(r"[\W_]+", "_", name.casefold()).strip("_")
    key = re.sub(r"^(mean|total|avg)_", "", key)
    words = key.split("_")
    found = next((a for p, a in _ATTRIBUTES.items() if re.fullmatch(rf"{p}(_.*)?", key)), None)
    # A volume by diameter class is no diameter, but stem_height is a height.
    if found is None or not re.search(r"\d|(^|_)(ha|ac)(_|$)", key):
        for usual, size in ((DBH_NAMES, _DIAMETER), (HEIGHT_NAMES, _HEIGHT)):
            found = size if any(len(word) > 1 and word in usual for word in words) else found
    # n_trees counts the trees on a plot, and is no density.
    if found is None or looks_like_id(name) or re.match(r"n_(?!ha|per|ac|daa)", key):
        return None
    return _with_unit(found, name, words)


def _with_unit(found: Attribute, name: str, words: list[str]) -> Attribute:
    """Put in the unit that the name gives, in whole or in part."""
    usual = Unit.of(found.unit)
    amount = unit_in_name(name, usual.kind) if usual.kind else None
    if found.kind == "mean":
        return replace(found, unit=amount or found.unit)
    if written := unit_in_name(name, usual.kind, per_area=True):
        return replace(found, unit=written)
    if boards := next((word for word in words if word in ("bf", "mbf")), None):
        return replace(found, unit=f"{boards}/ac", guessed=True)
    if {"ac", "acre", "acres", "tpa"} & {*words} or (amount and Unit.of(amount).imperial):
        unit = f"{amount or _ON_ACRES.get(usual.amount, usual.amount)}/ac"
        return replace(found, unit=unit, guessed=usual.kind != "count")
    return replace(found, unit=f"{amount or usual.amount}/{'daa' if 'daa' in words else 'ha'}")


def describe(name: str, values: pd.Series | None) -> Attribute:
    """Tell an attribute by its name, or else by its values. What may be a size gets no total."""
    many = values is not None and values.count() > _MOST_VISITS
    if values is not None and many and values.dropna().isin(range(_MOST_VISITS + 1)).all():
        return Attribute("", "", "mean", 8)
    if found := recognise(name):
        return found
    if unit := unit_in_name(name, "length"):
        return Attribute("", unit, "mean", 6)
    for kind in ("volume", "mass", "area", "count"):
        if unit := unit_in_name(name, kind, per_area=True):
            return Attribute("", unit, "density", 4)
    if values is None or name_key(name).endswith("_ha"):
        return Attribute("", "", "density", 4)
    stock = values.max() > _LARGEST_SIZES[0 if values.std() > _STOCK_SPREAD * values.mean() else 1]
    return Attribute("", "", "density", 4) if stock else Attribute("", "", "mean", 6)
