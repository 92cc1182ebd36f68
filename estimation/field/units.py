"""Units as foresters write them: an amount of some dimension, perhaps per area."""

import re
import unicodedata
from dataclasses import dataclass

FOOT = 0.3048
ACRE = 43_560 * FOOT**2 / 10_000
"""In hectares."""
BASE = {"length": "m", "area": "m2", "volume": "m3", "mass": "t", "count": "1"}
"""The dimensions, and the unit in which each is reckoned."""

_POUND = 0.453_592_37e-3
_LENGTHS = {
    "m|met(?:er|re|ro)s?|м": 1.0,
    "dm|de[cz]imet(?:er|re|ro)s?|дм": 0.1,
    "cm|[cz]entimet(?:er|re|ro)s?|см": 0.01,
    "mm|mill?imet(?:er|re|ro)s?|мм": 0.001,
    "km|kilomet(?:er|re|ro)s?|км": 1000.0,
    "hm": 100.0,
    "ft|feet|foot|pieds?|pies": FOOT,
    "in|inch(?:es)?": 0.0254,
    "yd|yards?": 3 * FOOT,
    "mi|miles?": 5280 * FOOT,
}
_POWERS = (
    ("area", 2, "square|sq|quadrat|kvadrat", "2|squared|carres?|[cq]uadrados?"),
    ("volume", 3, "cubic|cu|kubik+", "3|cubed|cubes?|cubicos?|cubi"),
)
# A spelling, its dimension and its size. The longest match at the start of a text wins.
_MEASURES = (
    *((names, "length", size) for names, size in _LENGTHS.items()),
    *(
        (f"(?:{before}) ?(?:{names})|(?:{names}) ?(?:{after})", kind, size**power)
        for kind, power, before, after in _POWERS
        for names, size in _LENGTHS.items()
    ),
    ("ha|he[ck]tar(?:es?|eas?|s)?|hehtaari|ettaro|га|公顷", "area", 1e4),
    ("daa|de[ck]ar(?:es?|s)?|dunams?|дка", "area", 1e3),
    ("ares?", "area", 100.0),
    ("ac|acres?", "area", ACRE * 1e4),
    ("qm", "area", 1.0),
    ("[ve]?fm[do]?|(?:vorrats|ernte)?festmeter|cbm|mc", "volume", 1.0),
    ("l|lit(?:er|re|ro)s?", "volume", 0.001),
    ("cf|cft", "volume", FOOT**3),
    ("ccf|cunits?", "volume", 100 * FOOT**3),
    ("mcf", "volume", 1000 * FOOT**3),
    ("t|mg|megagrams?|tonn(?:es?|en)?|toneladas?|metric ton(?:ne)?s?|т", "mass", 1.0),
    ("kg|kilo(?:gram(?:me?)?)?s?|кг", "mass", 0.001),
    ("g|gram(?:me?)?s?", "mass", 1e-6),
    ("kt|gg|kiloton(?:ne)?s?", "mass", 1000.0),
    ("lbs?|pounds?", "mass", _POUND),
    ("(?:short |us |green |dry )?tons?", "mass", 2000 * _POUND),
    ("long tons?", "mass", 2240 * _POUND),
    ("n|no|number|count|trees?|stems?", "count", 1.0),
    # These follow from a log rule or a price list, and from no metric value.
    ("bf|fbm|bd ?ft|board ?f(?:ee|oo)?t", "board measure", 1.0),
    ("mbf|mfbm", "board measure", 1000.0),
    ("cords?", "cordage", 1.0),
)
_IMPERIAL = re.compile(
    r"f(ee|oo)?t|pie|(^|sq|cu| )in|yd|yard|mile|^ac|cf|cunit|lb|pound|(?<!metric )\btons?$"
)
_MONEY = re.compile(
    r"\b[km]?(eur|euros?|usd|cad|aud|nzd|gbp|chf|[nsd]ok|sek|dkk|pln|czk|huf|ron|bgn|rub|brl|clp"
    r"|mxn|ars|zar|inr|idr|cny|jpy|krw|try|kr|kc|zl|fr|dollars?|francs?|kron[eo]r|pesos?)\b"
)
_TIMES = {"hundred": 1e2, "thousand": 1e3, "million": 1e6}
_TIME = re.compile(r"\d* ?(a|y|yrs?|years?|ann?(um|ee|o)?s?|jahre?|ar|v|decade)")
_PER = re.compile(r"\s*(?:/|\b(?:per|pro|je|par|por|pr|на)\b\.?)\s*", re.IGNORECASE)
_INVERSES = (
    (r"[\s.·⋅*]*(ha|acre|ac)\s?\^?[-−–⁻][1¹]", r"/\1"),
    (r"[\s.·⋅*]+([^\W\d_²³]+)\^?[-−–⁻][1¹]", r"/\1"),
    (r"[\s.·⋅*]+([^\W\d_²³]+)\^?[-−–⁻][2²]", r"/\g<1>2"),
    (r"^([^/]*[^/\d\s._]|[^/]*[a-z][23])(?<!per)(?<!pro)(?<!je)(?<!par)(?<!por)(?<!pr)"
     r"(?:[\s._]+|(?<=[23²³]))(ha|acre|ac|daa)$", r"\1/\2"),
)  # fmt: skip


@dataclass(frozen=True)
class Unit:
    """An amount, perhaps per area.

    Attributes
    ----------
    kind
        One of `BASE`; ``money``, ``board measure`` or ``cordage``; or empty if it is unknown.
    size
        The amount in the base unit of its kind; 1 if it is unknown.
    per
        The hectares that it is counted on: None without a denominator, or with an unknown one.
    amount
        The text without its area, which is the unit of a total.
    unknown_per
        A denominator that is neither an area nor a time.
    """

    kind: str
    size: float
    per: float | None
    imperial: bool
    amount: str
    unknown_per: str = ""

    @classmethod
    def of(cls, text: str) -> "Unit":
        """Read a unit. A ton is a short ton, except on a metric area.

        >>> Unit.of("cubic feet per acre").kind, Unit.of("EUR/daa").per, Unit.of("kg C m-2").amount
        ('volume', 0.1, 'kg C')
        """
        text = {"tpa": "1/ac", "tph": "1/ha", "sph": "1/ha"}.get(_plain(text), text.strip())
        for pattern, replacement in _INVERSES:
            text = re.sub(pattern, replacement, text, flags=re.IGNORECASE)
        amount, *below = _PER.split(text)
        kind, size, spelling = _measure(amount or "1" * bool(below))
        per, on_acres, rest = None, False, []
        for part in below:
            of_part, square_metres, area = _measure(part)
            if of_part == "area" and per is None:
                per, on_acres = square_metres / 1e4, bool(_IMPERIAL.search(area))
            else:
                rest.append(part)
        imperial = kind in BASE and bool(_IMPERIAL.search(spelling))
        if per and not on_acres and re.fullmatch("(green |dry )?tons?", spelling):
            size, imperial = round(size / (2000 * _POUND), 9), False
        unknown = [part for part in rest if per is None and not _TIME.fullmatch(_plain(part))]
        return cls(kind, size, per, imperial, "/".join([amount, *rest]), "/".join(unknown))

    def converts_to(self, other: "Unit") -> bool:
        """Whether two amounts measure the same. Money and unknown ones must be spelled alike."""
        if self.kind in ("", "money"):
            return _plain(self.amount) == _plain(other.amount)
        return self.kind == other.kind


def _plain(text: str) -> str:
    """Text without letter case, accents, raised digits and punctuation."""
    letters = unicodedata.normalize("NFKD", text).casefold()
    letters = "".join(letter for letter in letters if not unicodedata.combining(letter))
    letters = re.sub(r"(?<=\d)[, ](?=000)|\^|\*\*", "", letters)
    return " ".join(re.sub(r"(?<!\d)[.,]|[.,](?!\d)|[()\[\]_·⋅*-]", " ", letters).split())


def _measure(text: str) -> tuple[str, float, str]:
    """The kind, size and spelling of the unit in a text such as ``1000 m3 over bark``."""
    plain, times = _plain(text), 1.0
    if _MONEY.search(plain) or any(unicodedata.category(sign) == "Sc" for sign in plain):
        return "money", 1.0, plain
    if number := re.match(rf"(\d+(?:[.,]\d+)?)(?![\d.,]) ?|({'|'.join(_TIMES)})s?(?: of)? ", plain):
        times = float(number[1].replace(",", ".")) if number[1] else _TIMES[number[2]]
        plain = plain[number.end() :] or "n"
    # What is weighed or how it is measured may follow, as in tC, m3sk or t dry matter.
    ending = r"(?:$| |(?<=\d)(?=[a-z])|(?<=[tg])(?=c$|co2|dm$))"
    found = [
        (match.end(), kind, size, match[1])
        for names, kind, size in _MEASURES
        if (match := re.match(f"({names}){ending}", plain))
    ]
    end, kind, size, spelling = max(found, default=(0, "", 1.0, ""))
    rest = plain[end:].replace("co2", "")
    scaled = re.search(rf"\d|{'|'.join(_TIMES)}", rest) or not times
    # A word after a length may be a power in another language.
    if not kind or scaled or (kind == "length" and rest):
        return "", 1.0, plain
    return kind, size * times, spelling


def factor(source: str, target: str) -> float:
    """What a value in one unit is multiplied by to give another.

    >>> round(factor("ft2/ac", "m2/ha"), 4), factor("in", "cm"), factor("EUR/daa", "EUR/ha")
    (0.2296, 2.54, 10.0)

    Raises
    ------
    ValueError
        If the two do not measure the same thing.
    """
    old, new = Unit.of(source), Unit.of(target)
    alike = (old.per is None, old.unknown_per) == (new.per is None, new.unknown_per)
    if not (alike and old.converts_to(new)):
        raise ValueError(f"{source!r} cannot be converted to {target!r}")
    return float(f"{old.size / new.size * (new.per or 1) / (old.per or 1):.15g}")
