"""From a project file to stand maps: each command's function.

The names are loaded when first used, so that the command line starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .commands.asking.plan import plan_plots as plan_plots
    from .commands.asking.query import query_project as query_project
    from .commands.check import check_project as check_project
    from .commands.init import init_project as init_project
    from .commands.plots import compute_plots as compute_plots
    from .commands.plugin_zip import write_plugin as write_plugin
    from .commands.stands import draw_stands as draw_stands
    from .commands.validate import validate_project as validate_project
    from .demo.project import run_demo as run_demo
    from .errors import ProjectError as ProjectError
    from .results import Results as Results
    from .results import read_results as read_results
    from .run import run_project as run_project

_HOMES = {
    "ProjectError": "errors",
    "Results": "results",
    "check_project": "commands.check",
    "compute_plots": "commands.plots",
    "draw_stands": "commands.stands",
    "init_project": "commands.init",
    "plan_plots": "commands.asking.plan",
    "query_project": "commands.asking.query",
    "read_results": "results",
    "run_demo": "demo.project",
    "run_project": "run",
    "validate_project": "commands.validate",
    "write_plugin": "commands.plugin_zip",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)
