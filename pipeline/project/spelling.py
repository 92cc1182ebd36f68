"""Values as a project file spells them, for drafts and for the remedies in messages."""

import json
import re
from collections.abc import Iterable, Mapping


def as_toml(value: object) -> str:
    """Write a value as TOML.

    >>> as_toml({"Zustand": ["lebend", ""], "n 1": 2.50})
    '{ Zustand = ["lebend", ""], "n 1" = 2.5 }'
    """
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, Mapping):
        pairs = (f"{as_key(key)} = {as_toml(item)}" for key, item in value.items())
        return f"{{ {', '.join(pairs)} }}"
    if isinstance(value, Iterable):
        return f"[{', '.join(map(as_toml, value))}]"
    return f"{value:.10g}"


def as_key(key: str) -> str:
    """Write a key, in quotes if it needs them."""
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else as_toml(key)


def setting(key: str, value: object, table: str = "trees") -> str:
    """Name a line of the project file that can be copied from a message.

    >>> setting("count", "n")
    'count = "n" under [trees]'
    """
    return f"{key} = {as_toml(value)} under [{table}]"
