"""What the algorithms share: calling the command, and showing what it tells."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

from qgis.core import (
    QgsProcessingAlgorithm,
    QgsProcessingException,
    QgsProcessingParameterDefinition,
    QgsProcessingParameterFile,
    QgsSettings,
)
from qgis.PyQt.QtGui import QIcon

from .installation import CommandError, Installation

ICON = str(Path(__file__).with_name("icon.svg"))
PROGRAM = "STANDWISE_PROGRAM"
"""The Processing option that names another standwise than the one that wrote the plugin."""

LAST_PROJECT = "standwise/project"

# From and to which percentage a stage moves the bar. Those that are not listed leave it.
_SPANS = {
    "checking-files": (0, 100),
    "measuring": (5, 65),
    "reading-metrics": (5, 65),
    "writing-rasters": (65, 70),
    "drawing-stands": (70, 100),
    "fitting-models": (70, 80),
    "estimating": (80, 88),
    "drawing-maps": (88, 93),
    "writing-layers": (93, 96),
}


class Algorithm(QgsProcessingAlgorithm):  # type: ignore[misc]
    """One command of standwise. Its parameters are named like the command's options."""

    command: ClassVar[str]
    title: ClassVar[str]
    paragraphs: ClassVar[Sequence[str]]

    def name(self) -> str:
        return self.command

    def displayName(self) -> str:
        return self.title

    def shortHelpString(self) -> str:
        return "\n".join(self.paragraphs)

    def icon(self) -> QIcon:
        return QIcon(ICON)

    def createInstance(self) -> Algorithm:
        return type(self)()

    def add(self, parameter: Any, tip: str = "", *, advanced: bool = False) -> None:
        """Add a parameter, with the text that shows when the mouse rests on it."""
        parameter.setHelp(tip)
        if advanced:
            flag = QgsProcessingParameterDefinition.Flag.FlagAdvanced
            parameter.setFlags(parameter.flags() | flag)
        self.addParameter(parameter)

    def add_project(self) -> None:
        """Ask for the project file. The dialog offers the one that was used last."""
        parameter = QgsProcessingParameterFile(
            "PROJECT", "Project file", fileFilter="standwise projects (*.toml)"
        )
        if last := QgsSettings().value(LAST_PROJECT, ""):
            parameter.setGuiDefaultValueOverride(last)
        self.add(parameter, "The project.toml that “1. Set up a project” wrote.")

    def project_file(self, parameters: Mapping[str, Any], context: Any) -> Path:
        """The value of `add_project`'s parameter."""
        text = self.parameterAsFile(parameters, "PROJECT", context)
        path = Path(text).absolute()
        if not path.is_file():
            raise QgsProcessingException(
                f"There is no project file {text}. Choose one, or make one with “1. Set up a "
                "project”."
            )
        QgsSettings().setValue(LAST_PROJECT, str(path))
        return path

    def call(self, arguments: Sequence[object], feedback: Any) -> dict[str, Any] | None:
        """Run the command and give its result with its ``notes``, or None if it was cancelled."""
        notes, stages = [], set()

        def listen(event: dict[str, Any]) -> None:
            if event["event"] == "note":
                notes.append(event)
            elif event["event"] == "progress":
                if event["stage"] not in stages:
                    stages.add(event["stage"])
                    feedback.setProgressText(f"{event['text']}…")
                low, high = _SPANS.get(event["stage"], (0, 0))
                reached = low + (high - low) * event["done"] / max(event["total"], 1)
                feedback.setProgress(max(reached, feedback.progress()))

        feedback.setProgressText("Reading the inputs…")
        feedback.setProgress(1)
        try:
            program = QgsSettings().value(f"Processing/Configuration/{PROGRAM}", "")
            installation = Installation.find(program or "")
            installation.verify()
            words = [self.command, *map(str, arguments)]
            result = installation.call(words, listen, feedback.isCanceled)
        except CommandError as error:
            raise QgsProcessingException(self.in_own_words(str(error))) from None
        if result is None:
            feedback.pushWarning("Cancelled. No file is half written, and finished tiles are kept.")
            return None
        feedback.setProgressText("Done.")
        return {**result, "notes": notes}

    def show(self, result: Mapping[str, Any], feedback: Any) -> None:
        """Log a result's text with its warnings and errors in colour."""
        warnings = [note["message"] for note in result["notes"] if note["warning"]]
        for line in result["text"].splitlines():
            if _quotes(line, result["errors"]):
                feedback.reportError(self.in_own_words(line))
            elif _quotes(line, warnings):
                feedback.pushWarning(self.in_own_words(line))
            else:
                feedback.pushInfo(self.in_own_words(line))

    def in_own_words(self, message: str) -> str:
        """Name the dialog's fields where the command names its options, and suit the log."""

        def label(option: re.Match[str]) -> str:
            parameter = self.parameterDefinition(option[1].upper().replace("-", "_"))
            return f"“{parameter.description()}”" if parameter else option[0]

        # The log is HTML, in which columns and indents of plain spaces collapse.
        message = re.sub(r"(?<=\w)  +", ": ", message)
        message = re.sub(r"^ +", lambda indent: "\N{NO-BREAK SPACE}" * 2 * len(indent[0]), message)
        message = message.replace(" with -o,", " with --name,")
        message = message.replace("standwise stands DELIVERY -o stands.gpkg", "“Draw stands”.")
        return re.sub(r"(?<![^\s(])--([a-z][a-z-]*)", label, message)


def _quotes(line: str, messages: Sequence[str]) -> bool:
    return any(part and line.endswith(part) for text in messages for part in text.splitlines())
