"""The layout `text`, whose words are the species."""

import unicodedata

from hbjax._core.extras import optional
from hbjax.data import Abundances, Data, Sequences
from hbjax.tables._options import Options

# The values of --split.
SPLITS = ("words", "characters")
# Letters with all that Unicode never breaks from them, and apostrophes within a word.
_LETTERS = r"\p{L}[\p{L}\p{Word_Break=Extend}\p{Word_Break=ZWJ}]*(?<![\u200c\u200d])"
_WORD = rf"{_LETTERS}(?:['\u05f4]{_LETTERS})*"
# Scripts that are written without spaces, each with a length that its words seldom average.
_UNSPACED = {r"[\p{Han}\p{Hiragana}\p{Katakana}]": 3, r"\p{Line_Break=SA}": 7}
# A character: a letter with its marks.
_CHARACTER = r"(?=\p{L})\X"
# The script is judged by about this many words, from all through the text.
_WORDS_JUDGED = 2000


def _refuse_unspaced_script(text: str, words: list[str]) -> None:
    """Ask for --split if over a fifth of the text is in a script with no spaces between words.

    Such a text passes if a tokenizer has put spaces in, which shows in short runs of letters.
    """
    regex = optional("regex", "cli")
    sample = words[:: 1 + len(words) // _WORDS_JUDGED]
    for script, longest_average in _UNSPACED.items():
        lengths = [len(regex.findall(r"\X", word)) for word in sample if regex.search(script, word)]
        is_common = 5 * sum(lengths) > sum(map(len, sample))
        has_spaces = regex.search(rf"{script}\p{{M}}*[ \t\u200b]+{script}", text)
        has_long_runs = sum(lengths) > longest_average * len(lengths)
        if is_common and (has_long_runs or not has_spaces):
            raise ValueError(
                "the text has a script that puts no spaces between words, as in "
                f"{sample[0][:30]!r}. Pass --split characters to count characters, or --split "
                "words if a tokenizer has put spaces in"
            )


def read_text(text: str, options: Options) -> Data:
    """Count the words or characters of a text, or with `ordered` keep them as a sequence."""
    regex = optional("regex", "cli")
    text = unicodedata.normalize("NFC", text).replace("\u2019", "'").casefold()
    if not text.isascii():  # drop invisible characters, such as soft hyphens
        text = regex.sub(r"\p{Word_Break=Format}", "", text)
    unit = options.settle("split", "words")
    tokens = regex.findall(_WORD if unit == "words" else _CHARACTER, text)
    if not tokens:
        raise ValueError("the text has no words")
    if options.split is None and not text.isascii():
        _refuse_unspaced_script(text, tokens)

    if unit == "words":
        rule = "runs of letters and inner apostrophes"
    else:
        rule = "letters with their marks"
    counts = f"{len(tokens):,} {unit}, {len(set(tokens)):,} of them distinct"
    options.note(f"Read {counts}: {rule}, in any letter case.")
    if options.use("ordered"):
        return Sequences.from_tokens(tokens)
    return Abundances.from_labels(tokens)
