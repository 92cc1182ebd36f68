"""Units as foresters write them."""

import pytest

from standwise.estimation.field.units import Unit, factor


@pytest.mark.parametrize(
    ("source", "target", "expected"),
    [("ft³ per acre", "m3/ha", 0.069972), ("tpa", "stems ha-1", 2.47105), ("acre", "m²", 4046.86),
     ("tons/ac", "Mg/ha", 2.2417), ("ton/ha", "kg/ha", 1000), ("sq ft/ac", "m^2/ha", 0.229568),
     ("CCF/ac", "cubic feet per acre", 100), ("m3/daa", "Vfm pro Hektar", 10),
     ("kg C m-2", "tC/ha", 10), ("g/m²", "tonnes per square kilometre", 1), ("м³/га", "m3sk/ha", 1),
     ("1000 stems/ha", "stems/0.1 ha", 100), ("MBF/ac", "board feet per acre", 1000),
     ("$/ac", "$/ha", 2.47105), ("metros cúbicos por hectárea", "m3 ha", 1)],
)  # fmt: skip
def test_conversions(source, target, expected):
    assert factor(source, target) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    "pair",
    [("m3", "t"), ("m3", "m3/ha"), ("bf/ac", "ft3/ac"), ("EUR/ha", "USD/ha"), ("m3/plot", "m3"),
     ("ft3 x 100/ac", "ft3/ac"), ("metri steri", "m")],
)  # fmt: skip
def test_units_that_do_not_convert(pair):
    with pytest.raises(ValueError, match="cannot be converted"):
        factor(*pair)


@pytest.mark.parametrize(
    ("text", "amount", "hectares"),
    [("MBF/acre", "MBF", 0.404686), ("NOK per dekar", "NOK", 0.1), ("Mg ha⁻¹ yr⁻¹", "Mg/yr", 1)],
)
def test_a_total_drops_the_area(text, amount, hectares):
    assert (Unit.of(text).amount, Unit.of(text).per) == (amount, pytest.approx(hectares, rel=1e-5))
