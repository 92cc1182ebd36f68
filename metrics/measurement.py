"""The result of measuring a delivery. What is large stays on disk until it is asked for."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import rasterio
import shapely
from numpy.typing import NDArray
from rasterio.windows import Window

from standwise.common.notes import Note

from .blocks import cache
from .blocks.jobs import SEGMENT_COLUMNS
from .blocks.pieces import PART_COLUMNS, PIECE_COLUMNS
from .blocks.stands import Reach
from .errors import DeliveryError
from .grid import Bounds, Grid, grow, meets
from .points.kernel import COUNTS, SHARES

if TYPE_CHECKING:
    from geopandas import GeoDataFrame
    from pandas import DataFrame

_EVERYWHERE = (-np.inf, -np.inf, np.inf, np.inf)


@dataclass(frozen=True, eq=False)
class CutBlock:
    """A block of cells, the file with its pieces, and the stands that cut it."""

    grid: Grid
    path: Path
    stands: Reach


@dataclass(frozen=True, eq=False)
class Cuts:
    """What the stands have cut: blocks of cells, and the supports' parts."""

    blocks: tuple[CutBlock, ...]
    parts: NDArray[np.float64]

    @cached_property
    def boxes(self) -> NDArray[np.float64]:
        """The bounds of each block."""
        return np.reshape([block.grid.bounds for block in self.blocks], (-1, 4))


@dataclass(frozen=True, eq=False)
class Measurement:
    """Predictors on cells, pieces, supports and segments. Made by `measure`.

    Attributes
    ----------
    grid
        The cells around all returns. Without cells, around the delivery's stated bounds.
    names
        The standard predictors.
    extra_names
        Further ones, made for a learned mean. They are read like the others.
    notes
        What was dropped or assumed while measuring. The delivery has notes of its own.
    rasters
        Cloud-optimised GeoTIFFs under ``"metrics"``, ``"chm"`` and ``"dtm"``, as far as they were
        made. They lie in the working folder: copy or link them, and leave them there.
    """

    grid: Grid
    names: tuple[str, ...]
    notes: tuple[Note, ...]
    rasters: Mapping[str, Path]
    _supports: NDArray[np.float64] = field(repr=False)
    _segments: tuple[tuple[Path, Bounds], ...] = field(default=(), repr=False)
    extra_names: tuple[str, ...] = ()
    _cuts: Cuts | None = field(default=None, repr=False)
    _plain: Path | None = field(default=None, repr=False)

    @cached_property
    def supports(self) -> DataFrame:
        """One row a support, in order: the predictors, ``coverage`` and ``forest_fraction``."""
        import pandas as pd

        return pd.DataFrame(self._supports, columns=[*self.names, *SHARES, *self.extra_names])

    @property
    def _predictors(self) -> tuple[str, ...]:
        return *self.names, *self.extra_names

    @property
    def _cut(self) -> Cuts:
        if self._cuts is None:
            raise ValueError("No stands were given.")
        return self._cuts

    def with_supports(self, other: Measurement, places: NDArray[np.intp]) -> Measurement:
        """This measurement, with some supports as another one has them.

        `places` gives the position here of each support of `other`, or −1 to pass it over. If the
        supports were cut by stands, both must have the same stands and predictors.
        """
        table, taken = self.supports.copy(), places >= 0
        shared = table.columns.intersection(other.supports.columns)
        table.loc[places[taken], shared] = other.supports.loc[taken, shared].to_numpy()
        cuts = self._cuts
        if cuts is not None:
            parts = other._cut.parts.copy()
            parts[..., 0] = places[parts[..., 0].astype(np.intp)]
            kept = cuts.parts[~np.isin(cuts.parts[:, 0, 0], places)]
            parts = np.concatenate([kept, parts[parts[:, 0, 0] >= 0]])
            cuts = replace(cuts, parts=parts[np.argsort(parts[:, 0, 0], kind="stable")])
        return replace(self, _supports=table.to_numpy(), _cuts=cuts)

    def support_parts(self, *, strip: bool = False) -> DataFrame:
        """The supports cut by the stands, one row a part.

        A row has the positions of its ``support`` and its ``stand`` (−1 for none; of stands that
        overlap, the smallest), its ``share`` of the support's forest, the square metres that were
        ``measured``, and the predictors. They leave out the border strip, unless `strip` is set or
        too few returns would be left. A sliver without returns has those of the whole support.
        """
        import pandas as pd

        rows, columns = self._cut.parts[:, int(strip)], [*PART_COLUMNS, *self._predictors]
        return pd.DataFrame(rows, columns=columns).astype({"support": np.intp, "stand": np.intp})

    def pieces(self, window: Grid, names: Sequence[str], *, strip: bool = False) -> DataFrame:
        """The forest of each cell in each stand, as far as the delivery covers any of it.

        A row has its ``cell`` in the window, counted row by row; the position of its ``stand``; its
        ``area`` in m², and its ``exclusive_area`` once overlaps go to the smallest stand; the m²
        that were ``measured``; the ``coverage`` of its area; ``n``; and the named predictors.

        The border strip is not measured, unless `strip` is set. Without returns, as in a piece
        that is all strip, counts are 0 and other predictors NaN.
        """
        import pandas as pd

        cuts, wanted = self._cut, _known(["n", *names], self._predictors)
        whole, which = self.read(window, wanted), "wholes" if strip else "cores"
        bands = [self._predictors.index(name) for name in wanted]
        tables, metrics = [np.empty((0, len(PIECE_COLUMNS)))], [np.empty((len(wanted), 0), "f4")]
        for i in np.flatnonzero(meets(cuts.boxes, grow(window.bounds, -window.cell / 2))):
            block = cuts.blocks[i]
            stored = cache.load(block.path, ["key", "pieces", which])
            if stored["key"].tobytes().decode() != block.stands.key:
                raise DeliveryError(f"{block.path} has since been cut by other stands. Run again.")
            table, (top, left) = stored["pieces"], window.offset(block.grid)
            row, column = np.divmod(table[:, 0], block.grid.width) + np.array([[top], [left]])
            table[:, 0] = row * window.width + column
            table[:, 1] = block.stands.positions[table[:, 1].astype(np.intp)]
            table = table[
                (row >= 0) & (row < window.height) & (column >= 0) & (column < window.width)
            ]
            tables.append(table)
            metrics.append(
                stored[which][np.ix_(bands, table[table[:, -1] >= 0, -1].astype(np.intp))]
            )

        pieces = dict(zip(PIECE_COLUMNS, np.concatenate(tables).T, strict=True))
        pieces |= {name: pieces[name].astype(np.intp) for name in ("cell", "stand")}
        pieces["measured"] = pieces["area" if strip else "measured"]
        cut = pieces.pop("cut") >= 0
        for name, own in zip(wanted, np.concatenate(metrics, axis=1), strict=True):
            values = whole[name].ravel()[pieces["cell"]]
            values[cut] = own
            pieces[name] = np.nan_to_num(values) if name in COUNTS else values
        order = np.lexsort((pieces["stand"], pieces["cell"]))
        return pd.DataFrame({name: values[order] for name, values in pieces.items()})

    def read(self, window: Grid, names: Sequence[str]) -> dict[str, NDArray[np.float32]]:
        """The named predictors of some cells, and their ``coverage`` and ``forest_fraction``.

        The window may reach beyond the grid. Where the delivery has nothing, predictors are NaN
        and the two shares are 0.
        """
        if not (path := self._plain or self.rasters.get("metrics")):
            raise ValueError("No cells were measured.")
        bands = (*self.names, *SHARES, *self.extra_names)
        wanted = _known([*names, *SHARES], bands)
        values = np.full((len(wanted), *window.shape), np.nan, np.float32)
        if shared := self.grid.overlap(window):
            with rasterio.open(path) as raster:
                values[:, *window.slices(shared)] = raster.read(
                    [bands.index(name) + 1 for name in wanted],
                    window=Window.from_slices(*self.grid.slices(shared)),
                )
        result = dict(zip(wanted, values, strict=True))
        return result | {name: np.nan_to_num(result[name]) for name in SHARES}

    def segments(
        self,
        columns: Sequence[str] | None = None,
        *,
        geometry: bool = True,
        bounds: Bounds | NDArray[np.float64] | None = None,
    ) -> Iterator[GeoDataFrame]:
        """The crown segments, block by block.

        Each table has ``segment_id``, the top's ``top_x``, ``top_y`` and ``top_z``, the centroid's
        ``x`` and ``y``, ``area`` in m², ``coverage``, and the predictors.

        Parameters
        ----------
        columns
            The predictors that are wanted. By default, all.
        geometry
            Without it, the tables are plain DataFrames.
        bounds
            Only the segments whose bounding boxes meet these, or any of several rows of them.
        """
        import pandas as pd

        fixed = ["segment_id", *SEGMENT_COLUMNS]
        wanted = _known(
            [*fixed, *(self._predictors if columns is None else columns)],
            [*fixed, *self._predictors],
        )
        places = np.reshape(_EVERYWHERE if bounds is None else bounds, (-1, 4))
        for path, extent in self._segments:
            if not len(near := places[meets(places, extent)]):
                continue
            arrays = cache.load(path, [*wanted, "boxes", *["outlines", "outline_ends"] * geometry])
            rows = np.flatnonzero(np.any([meets(arrays["boxes"], own) for own in near], axis=0))
            if not len(rows):
                continue
            table = pd.DataFrame({name: arrays[name][rows] for name in wanted})
            if geometry:
                import geopandas

                data, ends = arrays["outlines"].tobytes(), [0, *arrays["outline_ends"].tolist()]
                outlines = shapely.from_wkb([data[ends[i] : ends[i + 1]] for i in rows.tolist()])
                table = geopandas.GeoDataFrame(table, geometry=outlines, crs=self.grid.crs)
            yield table


def _known(names: Sequence[str], available: Sequence[str]) -> list[str]:
    if unknown := [name for name in names if name not in available]:
        raise DeliveryError(f"There is no metric {unknown[0]!r}. Use {', '.join(available)}.")
    return list(dict.fromkeys(names))
