"""Labels that were sorted as text, though they spell another order."""

import re
from collections.abc import Sequence
from itertools import compress, takewhile

_NUMBER = re.compile(r"(?:(?<!\S)-)?\d+(?:\.\d+)?")
_SCALES = (
    ("none", "mild", "moderate", "severe", "very severe"),
    ("none", "very low", "low", "mid", "medium", "moderate", "high", "very high"),
    ("none", "small", "medium", "large"),
    ("very poor", "poor", "fair", "good", "very good", "excellent"),
    ("never", "rarely", "sometimes", "often", "usually", "always"),
    ("strongly disagree", "disagree", "neutral", "agree", "strongly agree"),
    ("worse", "same", "unchanged", "better", "improved"),
)


def spelt_order(levels: Sequence[object]) -> list[object] | None:
    """The order of their numbers or of a common scale, if `levels` are in that of text instead.

    Examples
    --------
    >>> spelt_order(["grade 1", "grade 10", "grade 2"]), spelt_order(["high", "low", "medium"])
    (['grade 1', 'grade 2', 'grade 10'], ['low', 'medium', 'high'])
    """
    texts = [str(level) for level in levels]
    if texts not in (sorted(texts), sorted(texts, key=str.casefold)):
        return None
    words = [text.strip().casefold() for text in texts]
    scale = next((each for each in _SCALES if set(words) <= set(each)), None)
    keys = [[scale.index(word)] if scale else _numbers(word) for word in words]
    # Labels such as "a 2" and "b 1" are ordered by their words.
    stems = {"".join(takewhile(str.isalpha, word)) for word in compress(words, keys)}
    if not scale and (len(stems - {""}) > 1 or sum(map(bool, keys)) < len(keys) - 1):
        return None
    given = list(filter(None, keys))
    if given == sorted(given) or (len(given) > 2 and given == sorted(given, reverse=True)):
        return None
    return [levels[i] for i in sorted(range(len(levels)), key=keys.__getitem__)]


def _numbers(word: str) -> list[float]:
    """Those in a label. ">5" comes after "5" and "<5"."""
    numbers = [float(each) for each in _NUMBER.findall(word)]
    return [*numbers, float("inf")] if numbers and word[0] in ">≥" else numbers
