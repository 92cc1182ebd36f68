"""Colours and classes, which the maps in QGIS and in the report share."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from standwise.common.wording import readable_unit

Ramp = tuple[str, ...]

# Even steps along viridis and magma (van der Walt and Smith, CC0), from light to dark.
# They stop short of the darkest, on which no edge can be seen.
VIRIDIS: Ramp = (
    *("#fde725", "#addc30", "#5ec962", "#28ae80"),
    *("#21918c", "#2c728e", "#3b528b", "#472d7b"),
)
MAGMA: Ramp = ("#fcfdbf", "#fec488", "#fc8961", "#e75263", "#b73779", "#832681")

INK = "#22272b"
MISSING = "#d4d4d4"
ALERT = "#e6194b"

_POWERS = {"m2": "m²", "m3": "m³", "m^2": "m²", "m^3": "m³", "ft2": "ft²", "ft3": "ft³"}


@dataclass(frozen=True)
class Legend:
    """Classes (low, high] whose first and last are open, so there is one break less."""

    breaks: tuple[float, ...]
    colours: tuple[str, ...]
    labels: tuple[str, ...]


def colours(ramp: Ramp, count: int) -> tuple[str, ...]:
    """Evenly spaced colours from one end of a ramp to the other.

    >>> colours(("#000000", "#ffffff"), 3)
    ('#000000', '#808080', '#ffffff')
    """
    stops, mixed = [bytes.fromhex(colour[1:]) for colour in ramp], []
    for i in range(count):
        place = (len(stops) - 1) * i / max(count - 1, 1)
        below = min(int(place), len(stops) - 2)
        pairs = zip(stops[below], stops[below + 1], strict=True)
        mixed.append("#" + bytes(round(a + (b - a) * (place - below)) for a, b in pairs).hex())
    return tuple(mixed)


def round_steps(low: float, high: float, most: int) -> tuple[float, ...]:
    """Round numbers that enclose a range in about `most` equal steps.

    >>> round_steps(12, 387, 5)
    (0.0, 100.0, 200.0, 300.0, 400.0)
    """
    if not math.isfinite(high - low):
        low, high = 0.0, 1.0
    if high - low <= 1e-6 * max(abs(low), abs(high), 1e-6):
        margin = abs(low) / 10 if abs(low) > 1e-9 else 1.0
        low, high = low - margin, high + margin
    power = math.floor(math.log10((high - low) / most))
    step = next(s for m in (1, 2, 2.5, 5, 10, 20) if (s := m * 10.0**power) * most >= high - low)
    first, last = math.floor(low / step), math.ceil(high / step)
    return tuple(round(i * step, 1 - power) for i in range(first, last + 1))


def plain_number(value: float) -> str:
    """A round number, without an exponent or trailing zeros."""
    return f"{value:,.10g}".replace("-", "−")


def decimals(size: float) -> int:
    """The decimals that give three digits to a number of this size."""
    return min(6, max(0, 2 - math.floor(math.log10(size)))) if 0 < size < math.inf else 1


def pretty_unit(unit: str) -> str:
    """A unit with raised powers, and a count as stems.

    >>> pretty_unit("m3/ha"), pretty_unit("1/ha")
    ('m³/ha', 'stems/ha')
    """
    unit = readable_unit(unit)
    return "/".join(_POWERS.get(part, part) for part in unit.split("/"))


def total_unit(unit: str) -> str:
    """The unit of a density times hectares.

    >>> total_unit("m³/ha"), total_unit("stems/ha"), total_unit("%")
    ('m³', 'stems', '% × ha')
    """
    from standwise.estimation.field.units import Unit  # slow, and `metrics` needs none

    read = Unit.of(unit)
    return readable_unit(read.amount) if read.per else unit and f"{unit} × ha"


def titled(text: str, unit: str) -> str:
    """A heading with its unit, if there is one."""
    return f"{text} ({unit})" if unit else text


def even_classes(low: float, high: float, unit: str, ramp: Ramp = VIRIDIS) -> Legend:
    """Classes of equal, round width over a range.

    >>> even_classes(0, 40, "m").labels[:2]
    ('up to 5 m', '5 to 10 m')
    """
    breaks = round_steps(low, high, 9)[1:-1]
    labels = tuple(f"{span} {unit}".strip() for span in _spans(breaks))
    return Legend(breaks, colours(ramp, len(labels)), labels)


def _spans(breaks: Sequence[float]) -> list[str]:
    limits = [plain_number(value) for value in breaks]
    inner = [f"{low} to {high}" for low, high in pairwise(limits)]
    return [f"up to {limits[0]}", *inner, f"over {limits[-1]}"]


RELATIVE_ERROR = Legend(
    (5.0, 10.0, 20.0, 30.0),
    colours(MAGMA, 5),
    (
        "up to 5%: very precise",
        "5 to 10%: good for planning",
        "10 to 20%: check before a sale",
        "20 to 30%: a rough guide",
        "over 30%: measure in the field",
    ),
)
"""The standard error over the estimate. A 95% interval reaches about twice as far to each side."""

EXTRAPOLATION = Legend(
    (0.0, 0.1),
    ("#9999992a", "#ff9500", ALERT),
    ("within the plots' range", "up to a tenth beyond it", "further beyond it"),
)
