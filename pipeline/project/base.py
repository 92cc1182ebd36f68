"""What every section of a project file shares."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo, WrapValidator

from standwise.estimation.field.units import factor

from ..readers.frames import FramePath


class Section(BaseModel):
    """An immutable table of a project file that refuses unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


def _beside_project(value: object, as_path: Callable[[object], Path], info: ValidationInfo) -> Path:
    if isinstance(value, FramePath):
        return value
    folder: Path = (info.context or {}).get("folder", Path.cwd())
    return folder / Path(str(as_path(value)).replace("\\", "/")).expanduser()


ProjectPath = Annotated[Path, WrapValidator(_beside_project)]
"""A path relative to the project file, written with either kind of slash; or a frame."""

Places = ProjectPath | Annotated[tuple[ProjectPath, ...], Field(min_length=1)]
"""A file, folder or glob, or a list of them."""

Positive = Annotated[float, Field(gt=0)]

Names = Annotated[tuple[str, ...], BeforeValidator(lambda v: (v,) if isinstance(v, str) else v)]
"""A list of names, or a single one."""


def _crs_text(value: object) -> object:
    if hasattr(value, "to_wkt"):
        return str(value)
    return f"EPSG:{value}" if type(value) is int else value


Crs = Annotated[str, BeforeValidator(_crs_text)]
"""A coordinate system, as text, an EPSG number, or an object of pyproj or rasterio."""


def measured_in(unit: str) -> BeforeValidator:
    """Take a number in `unit`, or one in quotes with a unit of its own, as in ``"24 ft"``."""

    def convert(value: object) -> object:
        found = isinstance(value, str) and re.fullmatch(r"\s*(\d*[.,]?\d+)\s*(\D.*)?", value)
        if not found:
            return value
        return float(found[1].replace(",", ".")) * factor((found[2] or "").strip() or unit, unit)

    return BeforeValidator(convert)


def listed(places: Places | None) -> tuple[Path, ...]:
    """The paths of a key that takes one or several."""
    return (places,) if isinstance(places, Path) else places or ()
