"""What attributes are called where people read them."""

_BUILT_IN = {
    "basal_area": "basal area",
    "biomass": "biomass",
    "carbon": "carbon",
    "lorey_height": "Lorey's height",
    "qmd": "quadratic mean diameter",
    "stem_density": "stem density",
    "top_height": "top height",
    "volume": "volume",
}


def label_of(name: str, label: str | None = None) -> str:
    """The user's label, or else the proper name of a built-in attribute, or else its name.

    >>> label_of("qmd"), label_of("qmd", "Dg"), label_of("V_m3")
    ('quadratic mean diameter', 'Dg', 'V_m3')
    """
    return label or _BUILT_IN.get(name, name)


def heading_of(label: str) -> str:
    """A label at the start of a heading. A user's words keep their case: d is not D.

    >>> heading_of("basal area"), heading_of("dg")
    ('Basal area', 'dg')
    """
    built_in = label.partition(", ")[0] in _BUILT_IN.values()  # also with a part's label behind it
    return label[0].upper() + label[1:] if built_in else label
