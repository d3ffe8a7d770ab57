"""From a text file's bytes to UTF-8."""

import codecs
import re

from hbjax._core.extras import optional
from hbjax.tables._options import Options
from hbjax.tables._questions import AmbiguousInput, offer

# The encoding is judged by this much of the file, which keeps a large one quick.
_SAMPLE_SIZE = 2**16
# The code pages for Cyrillic, Greek, Hebrew, Arabic, Japanese, Chinese and Korean.
_CODE_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gbk", "cp949", "cp950"]
# Byte order marks. UTF-32 comes first, since its mark starts with the mark of UTF-16.
_BOMS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]
_RUSSIAN_VOWELS = b"\xe0\xe5\xe8\xee\xf3\xfb\xfd\xfe\xff".decode("cp1251")
_COMMON_RUSSIAN_CONSONANTS = b"\xed\xf2\xf1\xf0\xe2\xeb\xea\xec\xe4\xef".decode("cp1251")
# Up to this score, the detector's best guess is too weak to rule Russian out.
_WEAK_COHERENCE = 0.3


def _reads_as_russian(sample: bytes) -> bool:
    """Whether the bytes, read as cp1251, have the capitals and the letters of Russian words.

    A few labels are too little for a detector, but enough for this test.
    """
    words = re.findall(r"[^\x00-\x7f\W]{2,}", sample.decode("cp1251", "replace"))
    letters = "".join(words).lower()

    def share_of(alphabet: str) -> float:
        return sum(map(letters.count, alphabet)) / max(len(letters), 1)

    has_usual_case = all(word[1:].islower() or word.isupper() for word in words)
    has_usual_vowels = 0.25 <= share_of(_RUSSIAN_VOWELS) <= 0.6
    has_usual_letters = share_of(_RUSSIAN_VOWELS + _COMMON_RUSSIAN_CONSONANTS) >= 0.7
    return has_usual_case and has_usual_vowels and has_usual_letters


def _guess_code_page(data: bytes) -> str:
    """Guess the encoding of text that is not Unicode."""
    # Western text has accents here and there. Whole words of high bytes are another script.
    run = re.search(rb"[\x80-\xff]{4}|[\xc0-\xff]{3}", data)
    if run is None:
        return "cp1252"
    line_start = data.rfind(b"\n", 0, run.start()) + 1
    sample = data[line_start:][:_SAMPLE_SIZE]
    detector = optional("charset_normalizer", "cli")
    best = detector.from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    is_sure = best is not None and best.coherence > _WEAK_COHERENCE
    if not is_sure and _reads_as_russian(sample):
        return "cp1251"
    return best.encoding if best and re.search(rb"[\x80-\xff]{4}", sample) else "cp1252"


def _refuse_damaged_utf8(data: bytes) -> None:
    """Ask about a file that is mostly UTF-8, since any code page would garble the good part."""
    text = data.decode(errors="replace")
    sample = text[:_SAMPLE_SIZE]
    non_ascii = sum(char > "\x7f" for char in sample)
    damaged = sample.count("\ufffd")
    if 0 < 4 * damaged < non_ascii:
        row = text.count("\n", 0, text.index("\ufffd")) + 1
        fault = f"row {row} has a byte that is not UTF-8, as the rest of the file is"
        raise AmbiguousInput(fault, offer("to read it all the same", encoding="latin-1")) from None


def _guess_encoding(data: bytes) -> str:
    """The name of the encoding that the bytes seem to have."""
    for mark, name in _BOMS:
        if data.startswith(mark):
            return name
    # In UTF-16, every other byte of Latin text is zero.
    start = data[:4096]
    even_zeros = start[::2].count(0)
    odd_zeros = start[1::2].count(0)
    if max(even_zeros, odd_zeros) > len(start) // 8:
        return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"
    try:
        if not data.isascii():
            data.decode()
    except UnicodeDecodeError:
        _refuse_damaged_utf8(data)
        return _guess_code_page(data)
    return "utf-8"


def as_utf8(data: bytes, options: Options) -> bytes:
    """Convert text to UTF-8 from the encoding that the user names, or that it seems to have."""
    name = options.use("encoding") or _guess_encoding(data)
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
