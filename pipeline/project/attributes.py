"""The ``[attributes.NAME]`` tables: what to estimate, and how."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from standwise.estimation.formulas.formula import parse_formula
from standwise.estimation.methods import UNIT_LEVEL, Options, check_options

from .base import Names, Positive, Section
from .breakdowns import MOST_PARTS, Sortings
from .classes import ClassSettings

Scale = Annotated[str, BeforeValidator(lambda v: str(v) if type(v) in (int, float) else v)]


class AttributeSettings(Section):
    """One attribute. The keys from `k` on are the options of `estimate`.

    Attributes
    ----------
    label, labels
        What people read in place of its name, and in place of each of its parts'.
    formula, segment_formula
        The models for cells and for segments. Left out or ``v ~ .``, they are found by `selection`.
    reduced_formula
        For the ``greg`` methods, in areas where a predictor of `formula` is missing.
    selection, max_terms, candidates
        How the mean is found: by a blend or a search, the most predictors of a search, and those to
        choose from. Beside `formula` or `max_terms` the default is ``subsets``.
    kind
        A density is per hectare and has a total; a mean, such as a diameter, has none.
    methods
        The first is mapped; the others are compared with it.
    nonnegative
        Whether maps show a negative estimate as 0.
    by, parts
        Breakdowns from the tree list, and columns of the plots that add up to the attribute.
    guessed
        The keys that ``init`` guessed. A warning names them until they are taken off this list.
    """

    label: str | None = None
    labels: dict[str, str] = Field(default_factory=dict)
    formula: str | None = None
    segment_formula: str | None = None
    reduced_formula: str | None = None
    selection: Literal["blend", "subsets", "stepwise"] = "blend"
    max_terms: Annotated[int, Field(ge=1, le=8)] = 5
    candidates: Names | None = Field(None, min_length=1)
    unit: str = ""
    kind: Literal["density", "mean"] = "density"
    methods: Names = Field(("unit-bayes",), min_length=1)
    nonnegative: bool = True
    classes: ClassSettings | None = None
    by: Sortings = ()
    parts: Names = Field((), max_length=MOST_PARTS)
    guessed: Names = ()
    k: Scale | None = None
    segment_k: Scale | None = None
    prior: tuple[Positive, Positive] | Literal["auto"] = "auto"
    error: Literal["p", "pr", "prh", "prhs"] | None = None
    range: Positive | None = None
    correlation: Literal["gaussian", "spherical"] | None = None
    b: Scale | None = None
    varying: Names = ()
    smooth: Literal["none", "pooled", "area-weighted"] | None = None
    draws: Annotated[int, Field(ge=1)] | None = None
    redraw: bool = False

    @property
    def options(self) -> Options:
        """The estimators' options, as far as they are given."""
        return Options.of({key: getattr(self, key) for key in self.model_fields_set})

    @property
    def finds_formula(self) -> bool:
        """Whether the model for cells is left to `selection`."""
        return self.formula is None or parse_formula(self.formula).learnt

    @property
    def learns_prior(self) -> bool:
        """Whether ``unit-bayes`` runs, if only for the rasters, with a prior from the canopy."""
        used = "unit-bayes" in self.methods or not set(self.methods) & set(UNIT_LEVEL)
        return used and self.prior == "auto"

    @model_validator(mode="before")
    @classmethod
    def _search_beside_its_keys(cls, keys: Any) -> Any:
        if not isinstance(keys, dict):
            return keys
        texts = (str(keys.get(key, "")) for key in ("formula", "segment_formula"))
        learnt = any(text.partition("~")[2].strip() == "." for text in texts)
        if "max_terms" in keys or ("formula" in keys and not learnt):
            return {"selection": "subsets"} | keys
        return keys

    @field_validator("formula", "segment_formula", "reduced_formula")
    @classmethod
    def _is_a_formula(cls, text: str | None) -> str | None:
        return text if text is None else parse_formula(text).text

    @model_validator(mode="after")
    def _options_suit_methods(self) -> Self:
        check_options(self.methods, self.options)
        if (self.by or self.parts) and (self.kind != "density" or not self.nonnegative):
            raise ValueError(
                "only a sum per hectare that is never negative has parts; remove by and parts"
            )
        if len(set(self.methods)) < len(self.methods):
            raise ValueError("a method is named twice; name it once")
        if self.reduced_formula and parse_formula(self.reduced_formula).learnt:
            raise ValueError("reduced_formula cannot be learnt; name its terms")
        if self.reduced_formula and not any(m.startswith("greg") for m in self.methods):
            raise ValueError("reduced_formula is for the greg methods; name one, or remove it")
        return self
