"""Settings that scale every result and that no file can contradict: units, and guesses."""

from standwise.common.notes import Note
from standwise.estimation.field.units import Unit

from ..errors import Problems
from ..project.base import Section
from ..project.settings import Project
from ..project.spelling import as_key, as_toml, setting

_RIVALS = {
    "dbh_unit": "diameters may be in cm, mm, m or inches",
    "height_unit": "heights in m, dm, cm or feet",
    "per_hectare": "a weight may be per hectare, per acre or per plot",
    "per_acre": "a weight may be per hectare, per acre or per plot",
}


def check_premises(project: Project, problems: Problems, notes: list[Note]) -> None:
    """Refuse a unit that gives no total, and warn of the guesses that are not yet confirmed."""
    tables: dict[str, Section] = {}
    if project.trees:  # without trees, the size of the plots scales nothing
        tables = {"plots": project.plots, "trees": project.trees}
    for name, attribute in project.attributes.items():
        table, unit = f"attributes.{as_key(name)}", Unit.of(attribute.unit)
        tables[table] = attribute
        if attribute.kind == "mean" or unit.per:
            continue
        found = f"{name} is in {attribute.unit!r}"
        mean = setting("kind", "mean", table)
        if unit.unknown_per:
            problems.add(
                f"{project.path}: {found}, but {unit.unknown_per!r} is no known area, so there can "
                'be no totals. Write the area as in "m3/ha", "m3/ac", "m3/daa" or "m3/500 m2". If '
                f"it is not per area, set {mean}."
            )
        elif unit.kind == "length":
            message = f"{found}, as a height or a diameter is, but gets totals. Set {mean}."
            notes.append(Note("unknown-unit", message, warning=True, subjects=(name,)))
        elif unit.imperial:
            per_acre = setting("unit", f"{attribute.unit}/ac", table)
            message = f"{found} and is taken to be per hectare. For acres, set {per_acre}."
            notes.append(Note("unknown-unit", message, warning=True, subjects=(name,)))
    for table, section in tables.items():
        values = section.model_dump(exclude_none=True)
        if keys := [key for key in values["guessed"] if key in values]:
            lines = ", ".join(f"{key} = {as_toml(values[key])}" for key in keys)
            rivals = "; ".join(_RIVALS[key] for key in keys if key in _RIVALS)
            message = (
                f"Under [{table}], standwise init guessed {lines}. A wrong guess changes every "
                f"figure{rivals and f' ({rivals})'}. Check it against the field manual and correct "
                "it; then delete the line that begins with guessed."
            )
            notes.append(Note("unconfirmed-guess", message, len(keys), warning=True))
