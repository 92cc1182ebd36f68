"""The examples of the manual and of the docstrings run."""

import doctest
import importlib
import json
import re
import shlex
import shutil
import tomllib
from functools import partial
from pathlib import Path

import pandas as pd
import pytest
import typer

from standwise.pipeline.commands.cli.app import app
from standwise.pipeline.demo import simulate_forest, write_forest
from standwise.pipeline.project.settings import Project

from .contract.names import key_names
from .pipeline.projects import layer, standwise
from .test_layout import PACKAGES, ROOT

DOCS = ROOT / "docs"
GUIDE = DOCS / "guide"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
DOCUMENTED = [
    ".".join(("standwise", *path.relative_to(ROOT).with_suffix("").parts)).removesuffix(".__init__")
    for package in PACKAGES
    for path in sorted((ROOT / package).rglob("*.py"))
    if ">>>" in path.read_text(encoding="utf-8")
]
SMALLEST_PROJECT = {
    "delivery": {"points": "tiles"},
    "plots": {"path": "plots.csv"},
    "stands": {"path": "stands.gpkg", "id": "stand"},
    "trees": {"path": "trees.csv"},
    "attributes": {"volume": {}},
}


def short(page):
    return page.relative_to(ROOT).as_posix()


def fenced(page):
    """The language and the text of each block of code."""
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


def blocks(page, language):
    return [text for own, text in fenced(page) if own == language]


def pages_with(language):
    pages = [page for page in PAGES if blocks(page, language)]
    return pytest.mark.parametrize("page", pages, ids=short)


def commands(text):
    """The arguments of each ``standwise`` line."""
    lines = text.replace("\\\n", " ").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("standwise ")]


@pytest.mark.parametrize("name", DOCUMENTED)
def test_docstring_examples(name):
    outcome = doctest.testmod(importlib.import_module(name), optionflags=doctest.ELLIPSIS)
    assert outcome.attempted and not outcome.failed


@pages_with("python")
def test_python_examples(page, demo, tmp_path, monkeypatch):
    shutil.copytree(demo, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    scope = {"__name__": "example"}
    for text in blocks(page, "python"):
        exec(compile(text, page.name, "exec"), scope)
    assert len(scope) > 2


@pages_with("toml")
def test_project_file_examples(page):
    for text in blocks(page, "toml"):
        assert Project.model_validate(merged(SMALLEST_PROJECT, tomllib.loads(text))).attributes


@pages_with("sh")
def test_command_lines_parse(page):
    known = typer.main.get_command(app).commands
    for name, *arguments in commands("".join(blocks(page, "sh"))):
        assert known[name].make_context(name, arguments).params


@pytest.mark.parametrize("page", PAGES, ids=short)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", page.read_text("utf-8")):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            anchors = {re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles}
            assert anchor in anchors, link


@pytest.mark.parametrize("page", PAGES[1:], ids=short)
def test_the_readme_lists_every_page(page):
    assert f"]({page.relative_to(ROOT).as_posix()})" in PAGES[0].read_text("utf-8")


def test_the_manual_stays_short():
    words = {page: len(page.read_text("utf-8").split()) for page in PAGES}
    assert sum(words.values()) <= 34_000
    assert sum(count for page, count in words.items() if page.parent == GUIDE) <= 7_000


def test_every_command_and_option_is_in_the_reference():
    text = (DOCS / "reference" / "commands.md").read_text("utf-8")
    shared, *sections = re.split(r"(?m)^## ", text)
    for name, command in typer.main.get_command(app).commands.items():
        (own,) = (section for section in sections if f"`{name}`" in section.partition("\n")[0])
        flags = {flag for parameter in command.params for flag in parameter.opts if flag[0] == "-"}
        assert flags <= set(re.findall(r"(?<![\w-])--?[a-z][a-z-]*", shared + own)), name


def test_every_key_is_in_the_reference():
    pages = (DOCS / "reference" / name for name in ("project-file.md", "trees.md"))
    text = "\n".join(page.read_text("utf-8") for page in pages)
    keys = {re.split(r"[ .]", name)[-1] for name in key_names()}
    assert {k for k in keys if not re.search(rf"`{k}[` ]|\[{k}[\].]|\b{k} = ", text)} == set()


def test_the_evidence_names_every_benchmark():
    scripts = (ROOT / "tests" / "benchmarks").glob("*.py")
    programs = {path.stem for path in scripts if "__main__" in path.read_text("utf-8")}
    assert programs <= set(re.findall(r"`(\w+)[` ]", (DOCS / "evidence.md").read_text("utf-8")))


def as_toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(k)} = {as_toml(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(as_toml, value)) + "]"
    return json.dumps(value)


def merged(tables, additions):
    """Keys go under the heading that exists, in place of any of the same name."""
    both = [k for k in additions if {type(tables.get(k)), type(additions[k])} == {dict}]
    return tables | additions | {key: merged(tables[key], additions[key]) for key in both}


def change_project(change):
    path = Path("project.toml")
    tables = change(tomllib.loads(path.read_text("utf-8")))
    path.write_text("".join(f"{k} = {as_toml(v)}\n" for k, v in tables.items()), "utf-8")


def follow(name, *, replacing=()):
    """Do what a page of the guide shows, in its order. Give what the commands print."""
    printed = []
    for language, text in fenced(GUIDE / f"{name}.md"):
        for old, new in dict(replacing).items():
            text = text.replace(old, new)
        if language == "toml":
            change_project(partial(merged, additions=tomllib.loads(text)))
        for arguments in commands(text) if language == "sh" else ():
            done = standwise(*arguments)
            assert done.exit_code == 0, done.output
            printed.append(done.output)
    return "".join(printed)


def test_the_guide_leads_from_raw_files_to_every_result(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    forest = simulate_forest(1, width=300, height=250, n_stands=12, n_plots=32)
    write_forest(forest, tmp_path, density=1, heights=3)
    forest.stands[:3].rename(columns={"stand": "name"}).to_file("blocks.gpkg")

    forest.stands.dissolve("district").reset_index().to_file("estates.gpkg")
    (drawing, *_) = commands("".join(blocks(GUIDE / "no-stands.md", "sh")))
    assert standwise(*(word.replace("stands.", "a/drawn.") for word in drawing)).exit_code == 0
    shutil.rmtree("a")
    Path("estates.gpkg").unlink()

    follow("first-map")
    for name in re.findall(r"(?m)^\| `(\w+\.\w+)` \|", (GUIDE / "first-map.md").read_text("utf-8")):
        assert Path("results", name).exists()
    assert layer(tmp_path, "stands")["volume"].count() == 12
    assert layer(tmp_path, "plots")["volume_predicted"].isna().sum() == 2

    change_project(lambda tables: tables | {"attributes": {"volume": {}}})
    follow("tree-lists")
    assert pd.read_csv("tree_values.csv")["volume"].gt(0).all()
    follow("species")
    assert {"volume_pine", "volume_dbh_0_20"} <= set(layer(tmp_path, "stands"))
    assert "RMSE" in follow("errors")
    follow("harvest-block")
    total = layer(tmp_path, "stands")["volume_total"][:3].sum()
    assert pd.read_csv("together.csv")["total"][0] == pytest.approx(total, rel=1e-3)
    follow("more-plots")
    assert pd.read_csv("new_plots.csv")["plot"].tolist() == [f"SWP00{n}" for n in range(1, 6)]
    follow("large-area", replacing={"--workers 2": "--workers 1"})
    assert not Path("results/chm.tif").exists()
    follow("qgis")
    assert Path("standwise.zip").exists()


def test_the_guide_leads_from_quatre_montagnes_to_a_result(shared, tmp_path, monkeypatch):
    data = shared / "data" / "quatre_montagnes"
    shutil.copytree(data, tmp_path / "own", copy_function=shutil.copyfile)
    (tmp_path / "own").chmod(0o755)
    monkeypatch.chdir(tmp_path / "own")
    own = {"tiles": "laz", "radius 10": "radius 15", "25832": "2154", "basal_area": "G_m2_ha"}
    own["standwise stands"] = "# these clouds cover only the plots:"
    follow("no-stands", replacing=own | {"cluster cluster": "cluster cluster_id"})
    assert pd.read_csv("values.csv")["volume"].count() == 96
    assert pd.read_csv("metrics.csv")["p_95"].count() == 96
    mean = pd.read_csv("values.csv")["basal_area"].mean()
    assert pd.read_csv("mean.csv")["estimate"].item() == pytest.approx(mean, rel=0.02)


def test_the_readme_leads_from_burgos_to_a_map(shared, tmp_path, monkeypatch):
    for name in ("metrics.tif", "plots.gpkg", "stands.gpkg"):
        shutil.copyfile(shared / "data" / "burgos" / name, tmp_path / name)
    monkeypatch.chdir(tmp_path)
    lines = commands("".join(blocks(PAGES[0], "sh")))
    assert [standwise(*arguments).exit_code for arguments in lines] == [0, 0, 0]
    assert layer(tmp_path, "stands")["V"].count() == 54
