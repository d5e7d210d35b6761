"""The error that stands for a user's mistake."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. The message names the key, matrix or file, the cause and the remedy."""


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the choice nearest to a misspelt word, or lists them all."""
    by_case = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.lower(), by_case, n=1, cutoff=0.65)
    if nearest:
        return f"Did you mean {by_case[nearest[0]]!r}?"
    return f"The choices are: {', '.join(by_case.values())}."
