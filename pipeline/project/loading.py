"""Reading a project file or a mapping, with every mistake in it told at once."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias, get_args, get_origin

import pandas as pd
from pydantic import BaseModel, ValidationError

from standwise.common.wording import listing, suggestion

from ..errors import ManyProblems, Problems, ProjectError
from ..readers.frames import as_path
from ..readers.text import read_text
from .settings import Project
from .toml_syntax import line_of, parse_toml

Settings: TypeAlias = str | Path | Mapping[str, Any]
"""A project file, or a mapping with its keys."""

STAND_IN = "(none)"

_LARGEST = 1 << 20
_MAPPING = Path("<settings>")
_WANTED = {
    "float_parsing": "a number with a decimal point and no quotes",
    "float_type": "a number",
    "int_parsing": "a whole number",
    "int_type": "a whole number",
    "int_from_float": "a whole number",
    "bool_parsing": "true or false",
    "bool_type": "true or false",
    "string_type": "text in quotes",
    "path_type": "a path in quotes",
    "tuple_type": "a list in square brackets",
    "model_type": "a table with keys of its own",
    "dict_type": "a table with keys of its own",
}


def load_project(source: Settings, *, field_only: bool = False) -> Project:
    """Read and check a project. No other file is opened.

    Parameters
    ----------
    source
        The file, a folder that holds ``project.toml``, or a mapping with the file's keys. In a
        mapping, paths start from the current folder, and ``data`` may stand for a ``path``.
    field_only
        Ask only for ``[trees]``. What else is missing gets stand-ins, and may not be opened.

    Raises
    ------
    ProjectError
        With every mistake in the file, each with its line.
    """
    problems = Problems()
    if isinstance(source, Mapping):
        path, text, data = _MAPPING, "", _with_frames(source, (), {})
    elif isinstance(source, str | os.PathLike):
        path, text, data = _read(Path(source), problems)
    else:
        raise ProjectError(
            "A project is the path of a project file, or a mapping with its keys, "
            f"not a {type(source).__name__}."
        )
    if data.pop("path", None) is not None:
        problems.add(f"{path}: the key 'path' belongs under a table such as [plots] or [stands].")
    file, bare = path.absolute(), field_only and "attributes" not in data
    if field_only:
        data = _with_stand_ins(data, path)
    try:
        data["path"] = path if path is _MAPPING else file
        project = Project.model_validate(data, context={"folder": file.parent})
    except ValidationError as error:
        for place, message in _explain(error.errors()):
            line = line_of(text, place)
            problems.add(f"{path}{f', line {line}' if line else ''}: {message}")
        raise ManyProblems(problems.messages) from None
    problems.stop_if_any()
    return project.model_copy(update={"attributes": {}}) if bare else project


def _read(path: Path, problems: Problems) -> tuple[Path, str, dict[str, Any]]:
    """The project file, its text and its keys."""
    if path.is_dir():
        path = path / "project.toml"
    if path.is_file() and path.stat().st_size > _LARGEST:
        raise ProjectError(f"{path} is too large for a project file. `standwise init` writes one.")
    text, _ = read_text(path, remedy="Save it as UTF-8.")
    data = parse_toml(text, path, problems)
    if data is None:
        raise ManyProblems(problems.messages)
    return path, text, data


def _with_frames(
    table: Mapping[str, Any], place: tuple[str, ...], named: dict[int, Path]
) -> dict[str, Any]:
    """Copy a table of a mapping, with a path for each frame. A frame given twice is one file."""
    where, copy = f"{_MAPPING}: [{'.'.join(place)}]", dict[str, Any]()
    section, model, _ = _locate([*place, "path"])
    has_path = bool(place) and section == place and "path" in model.model_fields
    for key, value in table.items():
        is_frame = isinstance(value, pd.DataFrame | pd.Series)
        if has_path and key == "data":
            if table.get("path") is not None:
                raise ProjectError(f"{where} has both path and data. Keep one.")
            if not is_frame:
                raise ProjectError(
                    f"{where}: data should be a DataFrame or a GeoDataFrame, not a "
                    f"{type(value).__name__}. A file is named as path."
                )
            copy["path"] = named.setdefault(id(value), as_path(value, place[-1]))
        elif is_frame and (*place, key) == ("grid", "mask"):
            copy[key] = as_path(value, key)
        elif is_frame:
            raise ProjectError(
                f"{_MAPPING}: {'.'.join(map(str, (*place, key)))} cannot be a frame. A table that "
                'has a path takes one as data, as in "plots": {"data": frame}.'
            )
        elif isinstance(value, Mapping):
            copy[key] = _with_frames(value, (*place, str(key)), named)
        elif value is not None:
            copy[key] = value
    return copy


def _with_stand_ins(data: dict[str, Any], path: Path) -> dict[str, Any]:
    """Complete a project of field data. Its plots are by default those that the trees name."""
    trees, plots, delivery = (data.get(key, {}) for key in ("trees", "plots", "delivery"))
    if not trees:
        raise ProjectError(f'{path} names no tree list. Add a table [trees] with path = "...".')
    if not all(isinstance(table, dict) for table in (trees, plots, delivery)):
        return data
    if "path" not in plots:
        shared = {
            key: trees[key] for key in ("path", "layer", "encoding", "decimal") if key in trees
        }
        plots = {**shared, **({"id": trees["plot"]} if "plot" in trees else {}), **plots}
    if not {"points", "chm", "dsm", "metrics"} & set(delivery):
        delivery = {**delivery, "chm": STAND_IN}
    absent = {"stands": {"path": STAND_IN, "id": STAND_IN}, "attributes": {"stem_density": {}}}
    return {**absent, **data, "plots": plots, "delivery": delivery}


def _explain(errors: Sequence[Mapping[str, Any]]) -> list[tuple[tuple[str, ...], str]]:
    """Word pydantic's errors, once for each key."""
    messages: dict[tuple[str, ...], str] = {}
    for error in errors:
        table, model, key = _locate(error["loc"])
        kind, where = error["type"], f"[{'.'.join(table)}]" if table else "the top of the file"
        if kind == "extra_forbidden":
            message = f"unknown key {key!r} in {where}.{_advice(key, model)}"
        elif kind == "missing" and key and error["loc"][-1] == key:
            misspelt = [
                e["loc"][-1]
                for e in errors
                if e["type"] == "extra_forbidden" and e["loc"][:-1] == error["loc"][:-1]
            ]
            if any(repr(key) in suggestion(name, model.model_fields) for name in misspelt):
                continue
            needed = f"[{key}.NAME]" if key == "attributes" else f"[{key}]"
            message = f"{where} needs the key {key!r}." if table else f"add the table {needed}."
            if not table and key in ("delivery", "stands"):
                message += " Without it, only `standwise plots` can use a project."
        else:
            subject = f"{key} in {where}" if key and table else key or where
            if kind == "value_error":
                message = f"{subject}: " * bool(key or table) + str(error["ctx"]["error"])
            else:
                rule = f"should be {_WANTED[kind]}" if kind in _WANTED else error["msg"]
                rule = rule.replace("Input should", "should").replace("Tuple", "the list")
                joint = " " if rule.startswith("should") else ": "
                message = f"{subject}{joint}{rule}, but is {str(error['input'])[:60]!r}"
                if kind == "model_type" and table[:1] == ("attributes",):
                    message += ". Each attribute has a table, such as [attributes.volume]"
            message += "" if message.endswith((".", "?")) else "."
        messages.setdefault((*table, key) if key else table, message)
    return list(messages.items())


def _section(annotation: Any) -> type[BaseModel] | None:
    """The kind of table that a field holds, if any."""
    if get_origin(annotation) is None:
        is_section = isinstance(annotation, type) and issubclass(annotation, BaseModel)
        return annotation if is_section else None
    return next(filter(None, map(_section, get_args(annotation))), None)


def _locate(location: Sequence[str | int]) -> tuple[tuple[str, ...], type[BaseModel], str]:
    """Split an error's location into the table, its model, and the key in it."""
    model: type[BaseModel] = Project
    table: tuple[str, ...] = ()
    steps = [step for step in location if isinstance(step, str)]
    while steps:
        key = steps.pop(0)
        field = model.model_fields.get(key)
        inner = _section(field.annotation) if field else None
        if (
            field is None
            or inner is None
            or not (steps or get_origin(field.annotation) is not dict)
        ):
            return table, model, key
        if get_origin(field.annotation) is dict:
            table, model = (*table, key, steps.pop(0)), inner
        elif steps:
            table, model = (*table, key), inner
        else:
            return table, model, key
    return table, model, ""


def _advice(key: str, model: type[BaseModel]) -> str:
    own = [name for name in model.model_fields if (model, name) != (Project, "path")]
    sections = {name: _section(field.annotation) for name, field in Project.model_fields.items()}
    if key in sections and sections[key] is None:
        return " It belongs at the top of the file, above the first [table]."
    homes = [
        f"[{name}.NAME]" if name in ("attributes", "layers") else f"[{name}]"
        for name, section in sections.items()
        if section and key in section.model_fields
    ]
    elsewhere = f" It belongs under {' or '.join(homes)}." if homes else ""
    return suggestion(key, own) + elsewhere or f" The keys there are {listing(own)}."
