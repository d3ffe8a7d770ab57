"""The layout `text`, whose words are the species."""

import re
import unicodedata

from hbjax.data import Abundances, Data, Sequences
from hbjax.tables._options import Options

# Letters with their combining marks, and apostrophes within a word.
_LETTERS = (
    r"[^\W\d_](?:[^\W\d_]|[\u0300-\u036f\u0591-\u05c7\u064b-\u065f\u0900-\u0963\u0971-\u0dff])*"
)
_WORD = re.compile(rf"{_LETTERS}(?:'{_LETTERS})*")


def read_text(text: str, options: Options) -> Data:
    words = _WORD.findall(unicodedata.normalize("NFC", text).replace("\u2019", "'").casefold())
    if not words:
        raise ValueError("the text has no words")
    rule = "runs of letters and inner apostrophes, in any letter case"
    options.note(f"Read {len(words):,} words, {len(set(words)):,} of them distinct: {rule}.")
    return Sequences.from_tokens(words) if options.ordered else Abundances.from_labels(words)
