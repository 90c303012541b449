"""What a publisher says of each value: that it is rejected, doubtful, historic, regulated or dry."""

import re
from collections.abc import Sequence

from spde_hydro.io.text.names import is_flag, measured, word, words
from spde_hydro.io.text.numbers import is_dry

SOUND, DOUBTED, REJECTED, DRY, HISTORIC, REGULATED = range(6)

_REJECTING = r"reject(ed)?|invalid(ated)?|erroneous|discard(ed)?|do not use|verworfen|ungultig|invalide"
_DOUBTING = (
    "doubtful|dubious|suspect|suspicious|questionable|unreliable|implausible|poor|bad"
    "|douteu(x|se)|mauvaise?|zweifelhaft|fraglich|unplausibel|dudoso"
)
_HISTORIC = "historic(al)?|historisch(es)?|historique|pal(a?eo)flood"
_REGULATED = "regulat(ed|ion)|reguliert|regulee?|influencee?|beeinflusst"
_ORIGIN = rf"\b(type|kind|source|origin|code|({_HISTORIC}|{_REGULATED})( peak| flood)?)$"
_ACCEPTING = "(is )?(valid|accepted)"
_YES = ("true", "t", "yes", "y", "1", "x", "wahr", "vrai")
_NO = ("false", "f", "no", "n", "0", "falsch", "faux")


def flag_columns(columns: Sequence[str], values: Sequence[str], are_peaks: bool) -> dict[str, str]:
    """The column of values that each column of flags judges. Beside peaks, their kind is a flag too."""
    judged = {}
    for column in columns:
        is_verdict = re.search(rf"\b({_REJECTING}|{_DOUBTING}|{_ACCEPTING})$", words(column))
        is_of_origin = are_peaks and re.search(_ORIGIN, words(column))
        if not (is_flag(column) or is_verdict or is_of_origin) or measured(column) not in ("runoff", None):
            continue
        named = [
            value
            for value in values
            if len(values) == 1 or f"{words(column)} ".startswith(f"{words(value)} ")
        ]
        if named:
            judged[column] = max(named, key=len)
    return judged


def verdict(column: str, text: str, are_peaks: bool) -> int:
    """By the flag's own words, or by its column's name if it says yes or no.

    Only a peak is historic or regulated. Of other records, `historic` says that they are old.
    """
    if word(text) in _NO and re.search(rf"\b{_ACCEPTING}$", words(column)):
        return REJECTED
    said = words(column) if word(text) in _YES else words(text)
    if re.search(r"\b(not|non|nicht) (?!use)", said):
        return SOUND
    if are_peaks and re.search(rf"\b({_HISTORIC})\b", said):
        return HISTORIC
    if re.search(rf"^({_REJECTING})\b|\b({_REJECTING})$", said):
        return REJECTED
    if are_peaks and re.search(rf"\b({_REGULATED})\b", said):
        return REGULATED
    if re.search(rf"\b({_DOUBTING})\b", said):
        return DOUBTED
    return DRY if is_dry(text) else SOUND
