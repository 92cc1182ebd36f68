"""The inventory's title and the date of its figures, for all that is printed or handed over."""

from ..project.settings import Project


def inventory_name(project: Project) -> str:
    """The name of the project file's folder, if there is a file."""
    return project.path.absolute().parent.name if project.path else ""


def caption(project: Project) -> tuple[str, str]:
    """The title of a map or a register, and the date of its figures."""
    return ": ".join(filter(None, ["Forest inventory", inventory_name(project)])), figures_date(
        project
    )


def figures_date(project: Project) -> str:
    """Say when the figures hold. That is never the day of the run, which may be years later."""
    year = project.delivery.year
    return (
        "Figures as of the scan, year not given" if year is None else f"Figures as of {int(year)}"
    )
