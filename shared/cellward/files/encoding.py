"""Detecting the encoding of a text file from its first bytes."""

import codecs
import re

WESTERN = "cellward_cp1252"  # the name of the error handler below
OTHER_SCRIPTS = ["gb18030", "cp932", "cp949", "cp950", "cp1251", "cp1253"]
# Pairs of accented letters that are common in Western text, and so are no sign of another script.
WESTERN_PAIRS = {
    pair.encode("cp1252").decode("utf-8", "surrogateescape") for pair in ("öß", "üß", "ää", "çã", "çõ", "éé")
}


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    """Decode bytes that are not UTF-8 as Windows-1252. Deciding byte by byte lets the reader stream."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(WESTERN, _as_cp1252)


def encoding_of(start: bytes) -> str:
    """The encoding of a file that starts with these bytes. Decode it with `errors=WESTERN`."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if start[1::2].count(0) > len(start) / 3:
        return "utf-16-le"
    if start[0::2].count(0) > len(start) / 3:
        return "utf-16-be"
    return _other_script(start.rpartition(b"\n")[0]) or "utf-8-sig"


def _other_script(lines: bytes) -> str | None:
    """The code page of an East Asian, Cyrillic or Greek text, or None for any other.

    The detector guesses wildly from a lone ° or ü, so it is asked only if the bytes that are not UTF-8 come in runs.
    """
    runs = re.findall("[\udc80-\udcff]+", lines.decode("utf-8", "surrogateescape"))
    runs = [run for run in runs if run not in WESTERN_PAIRS]
    if sum(len(run) for run in runs if len(run) > 1) <= sum(map(len, runs)) / 2:
        return None
    from charset_normalizer import from_bytes  # seldom needed

    best = from_bytes(lines, cp_isolation=OTHER_SCRIPTS, threshold=1.0).best()
    return best.encoding if best else None
