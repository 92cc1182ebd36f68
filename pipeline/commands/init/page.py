"""A project file in the making: keys, comments, and what the user should confirm."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from ...project.spelling import as_key, as_toml

Value = str | float | bool | Path | Sequence[str] | Mapping[str, str | Sequence[str]]
_COMMENT_COLUMN = 34


class Page:
    """The lines of a commented project file whose paths are relative to `folder`."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.lines: list[str] = []
        self.found: list[str] = []
        self.guesses: list[str] = []
        self._guessed: list[str] = []

    @property
    def text(self) -> str:
        """The whole file."""
        return "\n".join(self.lines) + "\n"

    def comment(self, text: str) -> None:
        """Add a line of comment."""
        self.lines.append(f"# {_printable(text)}")

    def table(self, *names: str, comment: str = "", used: bool = True) -> None:
        """Begin a table. One that is not `used` is written as a comment."""
        spelled = ".".join(map(as_key, names))
        self._guessed = []
        self.lines.append("")
        self._add(f"[{spelled}]", comment, used)

    def key(self, name: str, value: Value | None, comment: str = "", *, used: bool = True) -> None:
        """Add a key, unless it has no value."""
        if value is not None:
            self._add(f"{name} = {self.spell(value)}", comment, used)

    def guess(self, name: str, value: Value, comment: str = "", *, sure: bool = False) -> None:
        """Add a key that scales the results. Unless it is `sure`, its table lists it as guessed."""
        self.key(name, value, comment)
        if sure:
            return
        if self._guessed:
            del self.lines[
                max(i for i, line in enumerate(self.lines) if line.startswith("guessed"))
            ]
        self._guessed.append(name)
        self.key("guessed", self._guessed, "check these keys, and then delete this line")

    @contextmanager
    def unused(self) -> Iterator[None]:
        """Write all that is added as comments, and tell nothing of it.

        What is a comment anyway gets a second #, so that removing one from each line leaves it out.
        """
        start, found, guesses = len(self.lines), [*self.found], [*self.guesses]
        yield
        self.lines[start:] = [line and f"# {line}" for line in self.lines[start:]]
        self.found, self.guesses = found, guesses

    def relative(self, path: Path) -> str:
        """Spell a path from the project file's folder, or whole if it lies far from there."""
        try:
            near = Path(os.path.relpath(path.absolute(), self.folder.resolve()))
        except ValueError:  # on another drive
            return path.absolute().as_posix()
        return (near if near.parts.count("..") <= 2 else path.absolute()).as_posix()

    def _add(self, line: str, comment: str, used: bool) -> None:
        line = line if used else f"# {line}"
        self.lines.append(f"{line:<{_COMMENT_COLUMN}} # {_printable(comment)}" if comment else line)

    def spell(self, value: Value) -> str:
        """Write a value as TOML."""
        return as_toml(self.relative(value) if isinstance(value, Path) else value)


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)
