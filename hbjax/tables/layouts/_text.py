"""The layout `text`, whose words are the species."""

import unicodedata

from hbjax._core.extras import optional
from hbjax.data import Abundances, Data, Sequences
from hbjax.tables._options import Options

SPLITS = ("words", "characters")
# Letters with all that Unicode never breaks from them, and apostrophes within a word.
_LETTERS = r"\p{L}[\p{L}\p{Word_Break=Extend}\p{Word_Break=ZWJ}]*(?<![\u200c\u200d])"
_WORD = rf"{_LETTERS}(?:['\u05f4]{_LETTERS})*"
# Scripts that are written without spaces, and the characters that their words seldom average.
_UNSPACED = {r"[\p{Han}\p{Hiragana}\p{Katakana}]": 3, r"\p{Line_Break=SA}": 7}


def _ask_for_split(text: str, words: list[str]) -> None:
    regex, some = optional("regex", "cli"), words[:: 1 + len(words) // 2000]
    for script, usual in _UNSPACED.items():
        lengths = [len(regex.findall(r"\X", word)) for word in some if regex.search(script, word)]
        spaced = regex.search(rf"{script}\p{{M}}*[ \t\u200b]+{script}", text)
        long = sum(lengths) > usual * len(lengths)
        if 5 * sum(lengths) > sum(map(len, some)) and (long or not spaced):
            raise ValueError(
                f"the text has a script that puts no spaces between words, as in {some[0][:30]!r}. "
                "Pass --split characters to count characters, or --split words if a tokenizer has "
                "put spaces in"
            )


def read_text(text: str, options: Options) -> Data:
    regex = optional("regex", "cli")
    text = unicodedata.normalize("NFC", text).replace("\u2019", "'").casefold()
    text = text if text.isascii() else regex.sub(r"\p{Word_Break=Format}", "", text)
    unit = options.settle("split", "words")
    words = regex.findall(_WORD if unit == "words" else r"(?=\p{L})\X", text)
    if not words:
        raise ValueError("the text has no words")
    if options.split is None and not text.isascii():
        _ask_for_split(text, words)
    of_words = "runs of letters and inner apostrophes"
    rule = of_words if unit == "words" else "letters with their marks"
    counts = f"{len(words):,} {unit}, {len(set(words)):,} of them distinct"
    options.note(f"Read {counts}: {rule}, in any letter case.")
    return Sequences.from_tokens(words) if options.use("ordered") else Abundances.from_labels(words)
