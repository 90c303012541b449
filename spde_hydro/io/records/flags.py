"""What a publisher says of each value: that it is rejected, doubtful, or that the river was dry."""

import re
from collections.abc import Sequence

from spde_hydro.io.text.names import is_flag, measured, word, words
from spde_hydro.io.text.numbers import is_dry

SOUND, DOUBTED, REJECTED, DRY = range(4)

_REJECTING = r"reject(ed)?|invalid(ated)?|erroneous|discard(ed)?|do not use|verworfen|ungultig|invalide"
_DOUBTING = (
    "doubtful|dubious|suspect|suspicious|questionable|unreliable|implausible|poor|bad"
    "|douteu(x|se)|mauvaise?|zweifelhaft|fraglich|unplausibel|dudoso"
)
_ACCEPTING = "(is )?(valid|accepted)"
_YES = ("true", "t", "yes", "y", "1", "x", "wahr", "vrai")
_NO = ("false", "f", "no", "n", "0", "falsch", "faux")


def flag_columns(columns: Sequence[str], values: Sequence[str]) -> dict[str, str]:
    """The column of values that each column of flags judges."""
    judged = {}
    for column in columns:
        is_verdict = re.search(rf"\b({_REJECTING}|{_DOUBTING}|{_ACCEPTING})$", words(column))
        if not (is_flag(column) or is_verdict) or measured(column) not in ("runoff", None):
            continue
        named = [
            value
            for value in values
            if len(values) == 1 or f"{words(column)} ".startswith(f"{words(value)} ")
        ]
        if named:
            judged[column] = max(named, key=len)
    return judged


def verdict(column: str, text: str) -> int:
    """By the flag's own words, or by its column's name if it says yes or no."""
    if word(text) in _NO and re.search(rf"\b{_ACCEPTING}$", words(column)):
        return REJECTED
    said = words(column) if word(text) in _YES else words(text)
    if re.search(r"\b(not|non|nicht) (?!use)", said):
        return SOUND
    if re.search(rf"^({_REJECTING})\b|\b({_REJECTING})$", said):
        return REJECTED
    if re.search(rf"\b({_DOUBTING})\b", said):
        return DOUBTED
    return DRY if is_dry(text) else SOUND
