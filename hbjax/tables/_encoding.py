"""From a text file's bytes to UTF-8."""

import codecs
import re

from hbjax._core.extras import optional
from hbjax.tables._options import Options
from hbjax.tables._questions import Question, offer

_SAMPLE = 2**16
_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gbk", "cp949", "cp950"]
_BOMS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]


def _reads_as_russian(sample: bytes) -> bool:
    """A few labels are too little for a detector, but enough for their capitals and vowels."""
    words = re.findall(r"[^\x00-\x7f\W]{2,}", sample.decode("cp1251", "replace"))
    letters = "".join(words).lower()
    cased = all(word[1:].islower() or word.isupper() for word in words)
    share = lambda some: sum(map(letters.count, some)) / max(len(letters), 1)
    vowels = bytes([0xE0, 0xE5, 0xE8, 0xEE, 0xF3, 0xFB, 0xFD, 0xFE, 0xFF]).decode("cp1251")
    common = bytes([0xED, 0xF2, 0xF1, 0xF0, 0xE2, 0xEB, 0xEA, 0xEC, 0xE4, 0xEF]).decode("cp1251")
    return cased and 0.25 <= share(vowels) <= 0.6 and share(vowels + common) >= 0.7


def _code_page(data: bytes) -> str:
    # Western text has accents here and there. Whole words of high bytes are another script.
    run = re.search(rb"[\x80-\xff]{4}|[\xc0-\xff]{3}", data)
    if run is None:
        return "cp1252"
    sample = data[data.rfind(b"\n", 0, run.start()) + 1 :][:_SAMPLE]
    best = optional("charset_normalizer", "cli").from_bytes(sample, cp_isolation=_PAGES).best()
    sure = best is not None and best.coherence > 0.3
    if not sure and _reads_as_russian(sample):
        return "cp1251"
    return best.encoding if best and re.search(rb"[\x80-\xff]{4}", sample) else "cp1252"


def _encoding(data: bytes) -> str:
    for mark, name in _BOMS:
        if data.startswith(mark):
            return name
    even, odd = data[:4096:2].count(0), data[1:4096:2].count(0)
    if max(even, odd) > min(len(data), 4096) // 8:
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        if not data.isascii():
            data.decode()
    except UnicodeDecodeError:
        text = data.decode(errors="replace")
        if sum(c > "\x7f" for c in text[:_SAMPLE]) > 4 * text[:_SAMPLE].count("\ufffd") > 0:
            row = text.count("\n", 0, text.index("\ufffd")) + 1
            fault = f"row {row} has a byte that is not UTF-8, as the rest of the file is"
            raise Question(fault, offer("to read it all the same", encoding="latin-1")) from None
        return _code_page(data)
    return "utf-8"


def as_utf8(data: bytes, options: Options) -> bytes:
    name = options.use("encoding") or _encoding(data)
    if name != "utf-8" or options.encoding:
        try:
            data = data.decode(name).removeprefix("\ufeff").encode()
        except (UnicodeError, LookupError) as error:
            fault = f"the file cannot be read as {name} ({error})"
            raise ValueError(f"{fault}; name its encoding with --encoding") from None
        if not name.startswith("utf") and not options.encoding:
            options.settle("encoding", name)
            remedy = "If names look wrong, pass --encoding."
            options.note(f"The file is not UTF-8, and was read as {name}. {remedy}")
    if b"\0" in data:
        raise ValueError(
            "the file is not text, a spreadsheet, Parquet or BIOM; for text, pass --encoding"
        )
    return data
