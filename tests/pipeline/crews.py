"""A tree list with known sums, and a user who does what the messages say."""

import re
import tomllib

import numpy as np
import pandas as pd

from standwise.pipeline import ProjectError, compute_plots
from standwise.pipeline.project.spelling import as_key, as_toml

COUNT, EACH = 14, 100 / np.pi
"""The plots, and the trees per hectare that one stands for within 10 m."""


def crew(seed=0):
    """Plots with 9 to 17 numbered trees each, all measured."""
    rng = np.random.default_rng(seed)
    plot = np.repeat(np.arange(1, COUNT + 1), rng.integers(9, 18, COUNT))
    dbh = (rng.uniform(20, 32, COUNT + 1)[plot] * rng.lognormal(0, 0.3, len(plot))).round(1)
    height = 1.3 + (dbh / (1.3 + 0.17 * dbh)) ** 2 + rng.normal(0, 0.8, len(plot))
    trees = pd.DataFrame({"plot": plot, "dbh": dbh, "height": height.round(1)})
    return trees.assign(c0=trees.groupby("plot").cumcount() + 1)


def basal_area(dbh, weight=EACH, plots=COUNT):
    return np.nansum(np.pi * (dbh / 200) ** 2 * weight) / plots


class User:
    """Writes a project, computes its plots, and copies lines from the messages into it."""

    def __init__(self, folder, trees, plots=None, *, size=None, keys=None, attributes=None):
        self.folder, self.values, self.notes = folder, None, ()
        self.tables = {
            "plots": dict(size or {"radius": 10}),
            "trees": {"path": "trees.csv", **(keys or {})},
            "attributes": attributes or {"basal_area": {}},
        }
        trees.to_csv(folder / "trees.csv", index=False)
        if plots is not None:
            plots.to_csv(folder / "plots.csv", index=False)
            self.tables["plots"]["path"] = "plots.csv"
        self.compute()

    def compute(self):
        text = "".join(f"{as_key(key)} = {as_toml(table)}\n" for key, table in self.tables.items())
        (self.folder / "project.toml").write_text(text, encoding="utf-8")
        try:
            result = compute_plots(self.folder)
        except ProjectError as error:
            self.values, self.said = None, str(error)
        else:
            self.values, self.notes = result.plots.set_index("plot"), result.notes
            self.said = " ".join(note.message for note in result.notes if note.warning)

    def follow(self, *keys):
        """Take the first remedy that sets each key, and compute again."""
        for key in keys:
            pattern = rf"\b({key} = (?:(?! under \[).)*) under \[([\w.]+)\](?: in place of (\w+))?"
            found = re.search(pattern, self.said)
            assert found, self.said
            table = self.tables
            for name in found[2].split("."):
                table = table.setdefault(name, {})
            for replaced in ("radius", "area") if found[3] == "the" else (found[3],):
                table.pop(replaced, None)
            table |= tomllib.loads(found[1])
        self.compute()
        assert not self.said, self.said
        return self

    def mean(self, name="basal_area"):
        assert self.values is not None, self.said
        return self.values[name].mean()
