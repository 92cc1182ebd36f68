"""The output folder: one run at a time, and all results swapped in together or not at all."""

import json
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock, Timeout

from standwise.common.scratch import remove_folder

from ..errors import ProjectError
from ..files import flush, plain_write_errors, refuse_inputs, refuse_open
from ..results import RECORD

WORK = ".standwise"


@dataclass(frozen=True)
class OutputFolder:
    """A locked output folder. Results are written to `drafts`, and then published."""

    path: Path
    inputs: tuple[Path, ...]

    @property
    def cache(self) -> Path:
        """Finished tiles, kept from run to run."""
        return self.path / WORK / "cache"

    @property
    def scratch(self) -> Path:
        """Files that last for one run."""
        return self.path / WORK / "scratch"

    @property
    def drafts(self) -> Path:
        """The new results, until they are all written."""
        return self.scratch / "drafts"

    @property
    def _backup(self) -> Path:
        return self.path / WORK / "backup"

    @property
    def _journal(self) -> Path:
        return self.path / WORK / "swap.json"

    def require_free(self, names: Iterable[str]) -> None:
        """Refuse names that would replace an input, a foreign file or an open one."""
        paths = [self.path / name for name in names]
        refuse_inputs(paths, self.inputs)
        written = {name.casefold() for name in self._written()}
        foreign = [p.name for p in paths if p.exists() and p.name.casefold() not in written]
        if foreign:
            raise ProjectError(
                f"{self.path} holds {', '.join(foreign)}, which its {RECORD} does not list as "
                "results of standwise. Move that away, or set another output in the project file."
            )
        for path in paths:
            refuse_open(path)

    def publish(self) -> None:
        """Swap the drafts in, and take away earlier results that have no successor."""
        new = sorted((p.name for p in self.drafts.iterdir()), key=lambda name: name == RECORD)
        self.require_free(new)
        inputs = {path.resolve() for path in self.inputs}
        outdated = [
            name
            for name, size in self._written().items()
            if (path := self.path / name).is_file()
            and path.stat().st_size == size
            and path.resolve() not in inputs
        ]
        old = [n for n in dict.fromkeys([RECORD, *new, *outdated]) if (self.path / n).exists()]
        with plain_write_errors(self.path):
            for name in new:
                flush(self.drafts / name)
            self._backup.mkdir()
            plan = self.scratch / self._journal.name
            plan.write_text(json.dumps({"old": old, "new": new}), encoding="utf-8")
            flush(plan)
            plan.replace(self._journal)
        moves = [(self.path / name, self._backup / name) for name in old]
        moves += [(self.drafts / name, self.path / name) for name in new]
        for source, target in moves:
            with plain_write_errors(self.path / source.name):
                source.replace(target)
        self._journal.unlink()

    def tidy(self) -> None:
        """Undo a swap that was broken off, and clear what a run leaves behind."""
        if self._journal.exists():
            plan = json.loads(self._journal.read_text(encoding="utf-8"))
            for name in filter(_is_plain, set(plan["new"]) - set(plan["old"])):
                if not (self.drafts / name).exists():
                    (self.path / name).unlink(missing_ok=True)
            for name in filter(_is_plain, reversed(plan["old"])):
                if (self._backup / name).exists():
                    (self._backup / name).replace(self.path / name)
            self._journal.unlink()
        remove_folder(self._backup)
        remove_folder(self.scratch)

    def _written(self) -> Mapping[str, int | None]:
        """The files of the last run, with their sizes."""
        try:
            record = json.loads((self.path / RECORD).read_text(encoding="utf-8"))
            sizes = dict(record["files"]) if "standwise" in record["versions"] else None
        except (OSError, ValueError, LookupError, TypeError):
            sizes = None
        if sizes is None:
            return {}
        return {name: size for name, size in sizes.items() if _is_plain(name)} | {RECORD: None}


def _is_plain(name: str) -> bool:
    """Whether a name read from a file stays within the folder."""
    return not name.startswith(".") and not set(name) & set("/\\:")


@contextmanager
def output_folder(path: Path, inputs: Iterable[Path]) -> Iterator[OutputFolder]:
    """Lock the folder for one run. The system frees the lock if the run is killed."""
    folder = OutputFolder(path, tuple(inputs))
    if path.exists() and not path.is_dir():
        raise ProjectError(f"The output {path} is a file. Name a folder in the project file.")
    lock = FileLock(path / WORK / "lock")
    with plain_write_errors(path):
        (path / WORK).mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire(timeout=0)
        except Timeout:
            raise ProjectError(
                f"Another run is writing to {path}. Wait for it, or set another output."
            ) from None
    try:
        with plain_write_errors(path):
            folder.tidy()
            folder.drafts.mkdir(parents=True, exist_ok=True)
        yield folder
    finally:
        try:
            folder.tidy()
        finally:
            lock.release()
