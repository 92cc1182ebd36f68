"""The list of methods, and their options."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from math import inf
from numbers import Real
from typing import Any, Literal, Self

from standwise.common.wording import suggestion

from .errors import EstimationError

DESIGN_BASED = ("direct", "greg", "greg-extended", "greg-synthetic")
UNIT_LEVEL = ("unit-bayes", "unit-eblup", "synthetic")
AREA_LEVEL = ("area-eblup", "area-wang-fuller", "area-spatial", "area-mixture")
METHODS = (*DESIGN_BASED, *UNIT_LEVEL, *AREA_LEVEL)

RULES = ("auto", "breusch-pagan")
"""The values of k and b that are no expressions, but ways to choose one."""

PREDICTION = "prediction"
"""In k, the least-squares prediction, unless the sample has a column of this name."""

BEYOND = "error beyond the plots"
"""The column in which units bring a learned mean's error where no plot is like them."""

DEFAULT_PRIOR = (2.0, 5.0)
MIN_DRAWS, MAX_DRAWS = 20, 100_000


def _option(*methods: str, default: object = None, choices: tuple[str, ...] = ()) -> Any:
    return field(default=default, metadata={"methods": methods, "choices": choices})


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of all methods, which `estimate` describes. None leaves a method's default.

    Attributes
    ----------
    k2_scale
        The plots' area over the cells' area, which carries the residual variance to the cells.
    k_area
        The column with the units' areas, on which an automatic k may depend.

    Examples
    --------
    >>> Options.of({"k": 1, "prior": "2,5", "unit": "m³/ha"}).given()
    {'k': '1', 'prior': (2.0, 5.0)}
    """

    k: str | None = _option(*UNIT_LEVEL)
    prior: tuple[float, float] | Literal["auto"] | None = _option("unit-bayes")
    error: str | None = _option("synthetic", choices=("p", "pr", "prh", "prhs"))
    range: float | None = _option(*UNIT_LEVEL)
    correlation: str | None = _option(*UNIT_LEVEL, choices=("gaussian", "spherical"))
    k2_scale: float = _option(*UNIT_LEVEL, default=1.0)
    k_area: str | None = _option(*UNIT_LEVEL)
    variance: str | None = _option(*AREA_LEVEL)
    n: str | None = _option(*AREA_LEVEL)
    b: str | None = _option("area-eblup", "area-wang-fuller")
    varying: tuple[str, ...] = _option("area-spatial", default=())
    smooth: str | None = _option(*AREA_LEVEL, choices=("none", "pooled", "area-weighted"))
    draws: int | None = _option(*AREA_LEVEL)
    redraw: bool = _option("area-mixture", default=False)
    seed: int = _option(*METHODS, default=0)

    @classmethod
    def of(cls, values: Mapping[str, Any]) -> Self:
        """The options among `values`, which may be spelled as on the command line."""
        given = {f.name: values[f.name] for f in fields(cls) if values.get(f.name) is not None}
        readers: dict[str, Any] = {"k": str, "b": str, "prior": _prior, "varying": names}
        return cls(
            **given | {key: read(given[key]) for key, read in readers.items() if key in given}
        )

    def __post_init__(self) -> None:
        for option in fields(self):
            value, choices = getattr(self, option.name), option.metadata["choices"]
            if choices and value not in (None, *choices):
                raise EstimationError(
                    f"There is no {option.name} {value!r}. "
                    f"Choose {', '.join(choices[:-1])} or {choices[-1]}."
                )
        if self.range is not None and not (isinstance(self.range, Real) and 0 <= self.range < inf):
            raise EstimationError(
                f"The range {self.range!r} must be a distance in metres. Give 0 or more."
            )
        if self.draws is not None and not MIN_DRAWS <= self.draws <= MAX_DRAWS:
            raise EstimationError(
                f"Cannot make {self.draws} draws. Ask for {MIN_DRAWS} to {MAX_DRAWS:,}."
            )

    @property
    def spatial(self) -> bool:
        """Whether spatial correlation is asked for."""
        return self.range is not None or self.correlation is not None

    def given(self) -> dict[str, Any]:
        """The options that differ from their defaults."""
        values = ((f.name, getattr(self, f.name), f.default) for f in fields(self))
        return {name: value for name, value, default in values if value != default}

    def for_method(self, method: str) -> "Options":
        """These options, less those that `method` does not use."""
        return Options(**{name: v for name, v in self.given().items() if method in _USERS[name]})


_USERS = {option.name: option.metadata["methods"] for option in fields(Options)}


def check_options(methods: Sequence[str], options: Options) -> None:
    """Refuse an unknown method, and an option that none of `methods` uses."""
    for method in methods:
        if method not in METHODS:
            raise EstimationError(
                f"There is no method {method!r}.{suggestion(str(method), METHODS)} "
                f"The methods are {', '.join(METHODS)}."
            )
    for name in options.given():
        if not set(methods) & set(_USERS[name]):
            raise EstimationError(
                f"The option {name!r} is for {', '.join(_USERS[name])}, not for "
                f"{', '.join(methods)}. Drop it, or choose such a method."
            )


def names(given: str | Sequence[str]) -> tuple[str, ...]:
    """Column names from a list, or from text with commas between them."""
    parts = given.split(",") if isinstance(given, str) else given
    return tuple(part.strip() for part in parts if part.strip())


def _prior(given: Any) -> tuple[float, float] | str:
    if isinstance(given, str) and given.strip() == "auto":
        return "auto"
    try:
        first, second = map(float, given.split(",") if isinstance(given, str) else given)
    except (TypeError, ValueError):
        first = second = 0.0
    if not (0 < first < 1e6 and 0 < second < 1e6):
        raise EstimationError(
            f"The prior {given!r} must be auto, or the two positive shape parameters of a "
            "beta distribution, such as 2,5."
        )
    return first, second
