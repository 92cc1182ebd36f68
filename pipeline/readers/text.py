"""Bytes of a text file to characters, whichever way it was saved."""

import codecs
import re
from pathlib import Path

from standwise.common.notes import Note
from standwise.common.wording import suggestion

from ..errors import ProjectError
from .frames import FramePath

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_REMEDY = 'Save it as UTF-8, or name its code page, as in encoding = "cp1250".'
_WORD = re.compile(r"[A-Za-z]{0,20}[^\x00-\x7f](?:[A-Za-z]|[^\x00-\x7f]){0,20}")
_UTF8_LETTER = re.compile(rb"[\xc3-\xc5][\x80-\xbf]")
# What Cyrillic, Greek, Central European, DOS and Mac text looks like when read as Windows-1252.
_SIGN = "[‚ƒ„†‡ˆ‰‹›˜™”¡¢£¤¥¦§¨¬¯³¸¹¾¿]"
_NOT_WESTERN = re.compile(
    rf"[\ufffdŠšŽž]|[¡-ÿ]{{4}}|[a-z][ŒŸ]|[A-Za-z]{_SIGN}[a-z]|{_SIGN}{{2}}[a-z]"
)


def require_file(path: Path) -> None:
    """Stop with a hint at the nearest name if there is nothing at the path."""
    try:
        if isinstance(path, FramePath) or path.exists():
            return
        beside = [other.name for other in path.parent.iterdir()] if path.parent.is_dir() else []
    except OSError as error:
        raise ProjectError(f"{path} cannot be reached: {error.strerror}.") from error
    raise ProjectError(
        f"{path} does not exist.{suggestion(path.name, beside) or ' Correct the path.'}"
    )


def read_bytes(path: Path, size: int = -1) -> bytes:
    """Read a file or its first bytes, or say in plain words why not."""
    require_file(path)
    if path.is_dir():
        raise ProjectError(f"{path} is a folder. Name the file in it.")
    try:
        with path.open("rb") as stream:
            return stream.read(size)
    except OSError as error:
        raise ProjectError(
            f"{path} cannot be read: {error.strerror}. Close it in other programs and try again."
        ) from error


def read_text(
    path: Path, *, encoding: str | None = None, remedy: str = _REMEDY
) -> tuple[str, tuple[Note, ...]]:
    """Read a text file, with every line end as a line feed.

    A byte-order mark decides, then `encoding`, then whether the bytes are UTF-16 or UTF-8.
    Anything else is read as Windows-1252, with a note, if that gives Western European words.
    If it does not, the message ends with `remedy`.
    """
    data = read_bytes(path)
    codec = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    codec = codec or encoding or _wide_codec(data[:4096])
    notes: tuple[Note, ...] = ()
    try:
        text = data.decode(codec or "utf-8")
    except LookupError as error:
        raise ProjectError(
            f'{path}: the encoding {codec!r} is not known. Use a name such as "cp1250".'
        ) from error
    except UnicodeError as error:
        if codec or _UTF8_LETTER.search(data):
            line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise ProjectError(
                f"{path}, line {line}: the text is not {codec or 'UTF-8'} throughout. {remedy}"
            ) from error
        text, notes = _western(data, path, remedy)
    # DOS programs end a file with Ctrl-Z, and some exports pad it with zeros.
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text:
        line = text.count("\n", 0, text.index("\x00")) + 1
        raise ProjectError(
            f"{path}, line {line}: a zero byte, so this is no text file or a damaged one. "
            "Save it again as UTF-8 text."
        )
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text, notes


def _wide_codec(head: bytes) -> str | None:
    """Tell UTF-16 without a byte-order mark by its zero bytes."""
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) * 4 > len(head) and min(even, odd) * 20 < len(head):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def western_example(text: str) -> tuple[str, int | None]:
    """Judge text that was read as Windows-1252.

    Give a word that shows how it came out, and the first place that looks like another code page.

    >>> western_example("a Föhre"), western_example("Łąka".encode("cp1250").decode("cp1252"))
    (('Föhre', None), ('£¹ka', 0))
    """
    odd = _NOT_WESTERN.search(text)
    word = _WORD.search(text, max(odd.start() - 20, 0) if odd else 0)
    return word[0] if word else "", odd.start() if odd else None


def _western(data: bytes, path: Path, remedy: str) -> tuple[str, tuple[Note, ...]]:
    text = data.decode("cp1252", errors="replace")
    if "\x00" in text:
        return text, ()
    example, odd = western_example(text)
    if odd is not None:
        line = text.count("\n", 0, odd) + 1
        raise ProjectError(
            f"{path}, line {line}: the text is neither UTF-8 nor Windows-1252, which would give "
            f"{example!r}. {remedy}"
        )
    message = (
        f"{path.name} is not UTF-8 and was read as Windows-1252, which gives {example!r}. "
        "If that is misspelt, save the file as UTF-8."
    )
    return text, (Note("assumed-encoding", message),)
