"""The settings of the segmentation, and the distances that follow from them."""

from dataclasses import dataclass

from ..errors import DeliveryError

FILL_DISTANCE = 3.0
"""How far, in metres, heights spread into pixels without a return."""

SPARE_SQUARE = 8.0
"""The side, in metres, of the squares that get a top of their own when none is near."""

SPARE_DISTANCE = 18.0
"""How far, in metres, a pixel may lie from every top before its square gets one."""

RESOLUTIONS = (0.1, 4.0)
MAX_WINDOW = 200.0
_USUAL_HEIGHT = 65.0


@dataclass(frozen=True, kw_only=True)
class SegmentSettings:
    """How tops are found (Frank et al. 2020, section 3.1.2).

    A local maximum of height z is a top if it is the highest one within a circle of diameter
    ``a + b·z²``.

    Attributes
    ----------
    resolution
        The pixel size of the canopy height model, in metres.
    a, b
        The coefficients of the window's diameter, in m and 1/m.
    min_distance
        The least distance between two local maxima, in metres.

    Examples
    --------
    >>> SegmentSettings().window(30.0)
    5.6
    """

    resolution: float = 0.33
    a: float = 2.0
    b: float = 0.004
    min_distance: float = 2.0

    def __post_init__(self) -> None:
        limits = {"resolution": RESOLUTIONS, "a": (0, 50), "b": (0, 0.1), "min_distance": (0.5, 10)}
        for name, (low, high) in limits.items():
            if not low <= getattr(self, name) <= high:
                raise DeliveryError(
                    f"The segment setting {name} is {getattr(self, name)}. "
                    f"Give a value from {low} to {high}."
                )

    def window(self, height: float) -> float:
        """Return the diameter of the search window at a height, in metres."""
        return min(self.a + self.b * height**2, MAX_WINDOW)

    @property
    def reach(self) -> float:
        """The farthest that covered forest can lie from its top, in metres."""
        return SPARE_DISTANCE + 2 * self.resolution

    def margin(self, max_height: float) -> float:
        """Return how far around a block, in metres, heights decide the block's segments.

        A segment ends within one reach of its top, and a rival top lies within one more. Whether
        that rival is a spare top depends on the tops around its square, and those on their windows.
        """
        return 2 * self.reach + SPARE_SQUARE + SPARE_DISTANCE + top_margin(self, max_height)


def top_margin(settings: SegmentSettings, height: float) -> float:
    """How far around a pixel heights decide whether it is a top, if it is no higher than given."""
    smoothing = FILL_DISTANCE + 4 * settings.resolution
    return settings.window(height) / 2 + settings.min_distance + smoothing


def usual_margin(settings: SegmentSettings) -> float:
    """The part of `SegmentSettings.margin` that is enough without spare tops or giant trees."""
    return 2 * settings.reach + top_margin(settings, _USUAL_HEIGHT)
