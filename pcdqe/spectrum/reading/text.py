"""The lines of a text file, in whichever encoding it was saved."""

import re
import unicodedata
from pathlib import Path

from pcdqe._base import InputError
from pcdqe._base.paths import reading

MAX_BYTES = 16_000_000
MAX_LINES = 100_000
MAX_LINE_LENGTH = 100_000

NARROW_SPACE = "\u202f"  # every space that groups digits becomes this one, which never separates columns
_PLAIN = str.maketrans({"\ufeff": "", "\x1a": "", "−": "-", "“": '"', "”": '"', "’": "'", "⁻": "-"})


def read_lines(path: Path) -> list[str]:
    """The file's lines. The last is empty if the file ends with a line end."""
    with reading(path) as file:
        data = file.read(MAX_BYTES + 1)
    text = re.sub(r"\r\r?\n|\r", "\n", _decode(data)).translate(_PLAIN) if len(data) <= MAX_BYTES else ""
    if binary := re.search(r"[\x00-\x08\x0e-\x19]", text):
        if (line := text.count("\n", 0, binary.start()) + 1) > 4:
            raise InputError(f"{path}, line {line}: the byte {binary[0]!r} is not text. Delete it.")
        kind = "a spreadsheet or an archive" if data.startswith((b"PK\x03", b"\xd0\xcf")) else "not a text file"
        raise InputError(f"{path} is {kind}. Save the table as CSV or plain text.")
    lines = text.split("\n")
    for size, limit, what in [
        (len(data), MAX_BYTES, "bytes"),
        (len(lines) - 1, MAX_LINES, "lines"),
        (max(map(len, lines)), MAX_LINE_LENGTH, "characters in a line"),
    ]:
        if size > limit:
            raise InputError(f"{path} is past the limit of {limit:,} {what}. If it is the right file, use wider bins.")
    return [line if line.isascii() else _plain(line) for line in lines]


def _decode(data: bytes) -> str:
    # UTF-32 first: its little-endian mark begins with that of UTF-16.
    for encoding in "utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be":
        if data.startswith("\ufeff".encode(encoding)):
            return data.decode(encoding, errors="replace")
    for start, encoding in [(1, "utf-16-le"), (0, "utf-16-be")]:  # without a mark, every other byte of a number is 0
        if data[start::2].count(0) > 0.3 * len(data):
            return data.decode(encoding, errors="replace")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:  # the Windows code pages agree on digits and units, which is all that is read
        return data.decode("cp1252", errors="replace")


def _plain(line: str) -> str:
    """Replace typographic and full-width forms, except for superscripts after a digit: 10³ is not 103."""
    line = re.sub(r"(?<=\d)(?=[⁰¹²³⁴-⁹¼-¾])", "^", line)
    groups = re.split(r"(?<=\d)[\xa0\u2009\u202f](?=\d{3}(?!\d))", line)
    return NARROW_SPACE.join(unicodedata.normalize("NFKC", group) for group in groups)
