"""``run.json``: what went in, what was assumed, what was fitted and what came out."""

import json
import os
import platform
from collections.abc import Iterable
from dataclasses import asdict
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

from standwise.common.notes import Note
from standwise.estimation.models.folds import jsonable
from standwise.estimation.problem import REGION
from standwise.estimation.result import Estimates

from ..fitting.attributes import Attribute
from ..fitting.inventory import Inventory
from ..readers.frames import FramePath
from ..results import FORMAT, RECORD
from .caption import caption
from .fingerprints import fingerprint, with_companions

_LIBRARIES = (
    *("standwise", "numpy", "scipy", "pandas", "numba", "laspy", "lazrs", "rasterio", "pyogrio"),
    *("shapely", "pyproj", "formulaic", "scikit-learn"),
)


def write_record(
    inventory: Inventory, notes: Iterable[Note], inputs: Iterable[Path], folder: Path
) -> None:
    """Write the record, which lists the other files of `folder` and so comes last."""
    project, grid = inventory.project, inventory.survey.measurement.grid
    home = (project.path.parent if project.path else Path()).absolute()
    delivered = set(inventory.survey.inputs.delivery.files)
    record = {
        "format": FORMAT,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "versions": {"python": platform.python_version()}
        | {name: metadata.version(name) for name in _LIBRARIES},
        "caption": caption(project),
        "settings": project.model_dump(exclude_none=True),
        "project_folder": _relative(home.resolve(), project.output.resolve()),
        "inputs": [
            fingerprint(path, hashed=path not in delivered) for path in with_companions(inputs)
        ],
        "grid": {
            "crs": grid.crs and grid.crs.to_string(),
            "bounds": grid.bounds,
            "cell": grid.cell,
        },
        "attributes": {attribute.name: _attribute(attribute) for attribute in inventory.attributes},
        "notes": [asdict(note) for note in notes],
        "files": {path.name: path.stat().st_size for path in sorted(folder.iterdir())},
    }

    def other(value: Any) -> Any:
        return _relative(value, home) if isinstance(value, Path) else value.item()

    text = json.dumps(record, indent=1, ensure_ascii=False, allow_nan=False, default=other)
    (folder / RECORD).write_text(text + "\n", encoding="utf-8")


def _relative(path: Path, home: Path) -> str:
    if isinstance(path, FramePath):
        return path.name
    try:
        return Path(os.path.relpath(path, home)).as_posix()
    except ValueError:  # on another drive
        return path.as_posix()


def _attribute(attribute: Attribute) -> dict[str, Any]:
    model = attribute.model
    parts = {
        "segments": attribute.segments,
        "selection": model.mean.selection or model.mean.learned,
        "diagnostics": model.diagnostics,
        "classes": attribute.classes,
    }
    return {
        "formula": model.mean.text,
        "unit": model.settings.unit,
        "plots": {"used": int(model.used.sum()), "left_out": int((~model.used).sum())},
        "raster_method": attribute.raster_method,
        "methods": {label: _method(result) for label, result in attribute.results.items()},
        **({"breakdowns": [own.as_dict() for own in attribute.parts]} if attribute.parts else {}),
        **{name: part.as_dict() for name, part in parts.items() if part is not None},
    }


def _method(result: Estimates) -> dict[str, Any]:
    fit, table = result.fit, result.table
    region = table[table["level"] == REGION].iloc[0]
    figures = ("estimate", "se", "ci_low", "ci_high", "area_ha", "total", "total_se")
    numbers = {
        "region": region[list(figures)],
        "coefficients": fit.coefficients,
        "coefficient_errors": fit.coefficient_errors,
        "parameters": fit.parameters,
    }
    return {
        "formula": fit.formula,
        "n": fit.n,
        "choices": dict(fit.choices),
        **{key: {k: jsonable(float(v)) for k, v in part.items()} for key, part in numbers.items()},
    }
