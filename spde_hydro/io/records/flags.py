"""What a publisher says of each value: that it is rejected, doubtful, historic, regulated or dry."""

import re
from collections.abc import Sequence

from spde_hydro.io.text.names import is_flag, name_key, named_quantity, spaced_words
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
_ENDS_IN_A_VERDICT = rf"\b({_REJECTING}|{_DOUBTING}|{_ACCEPTING})$"
"""A column's name whose last word judges the value, such as `is rejected`."""
_NEGATION = r"\b(not|non|nicht) (?!use)"
"""A word that cancels a flag, as in `not rejected`. In `do not use` it does not."""
_REJECTING_FIRST_OR_LAST = rf"^({_REJECTING})\b|\b({_REJECTING})$"
"""A flag whose first or last word rejects the value, such as `rejected by hand`."""


def flag_columns(columns: Sequence[str], value_columns: Sequence[str], are_peaks: bool) -> dict[str, str]:
    """Find the columns of quality flags, and map each to the column of values that it refers to."""
    judged = {}
    for column in columns:
        if not _has_flags(column, are_peaks):
            continue
        if len(value_columns) == 1:
            judged[column] = value_columns[0]
            continue
        # Among several, a flag is named after its values, as `Lake Inlet flag` is after `Lake Inlet`.
        namesakes = [
            value
            for value in value_columns
            if f"{spaced_words(column)} ".startswith(f"{spaced_words(value)} ")
        ]
        if namesakes:
            judged[column] = max(namesakes, key=len)
    return judged


def _has_flags(column: str, are_peaks: bool) -> bool:
    """Whether a column's name shows that it holds quality flags for the flows.

    If the values are annual peaks, a column such as `type` or `source` counts too: it may mark historic ones.
    """
    if named_quantity(column) not in ("runoff", None):
        return False
    if is_flag(column) or re.search(_ENDS_IN_A_VERDICT, spaced_words(column)):
        return True
    return are_peaks and bool(re.search(_ORIGIN, spaced_words(column)))


def verdict(column: str, text: str, are_peaks: bool) -> int:
    """Classify a flag's `text` as `SOUND`, `DOUBTED`, `REJECTED`, `DRY`, `HISTORIC` or `REGULATED`.

    A flag that is only yes or no takes its meaning from the name of its `column`, such as `rejected`.
    `HISTORIC` and `REGULATED` apply only if the values are annual peaks. In other records, the word
    `historic` merely says that they are old.
    """
    if name_key(text) in _NO and re.search(rf"\b{_ACCEPTING}$", spaced_words(column)):
        return REJECTED
    said = spaced_words(column) if name_key(text) in _YES else spaced_words(text)
    if re.search(_NEGATION, said):
        return SOUND
    if are_peaks and re.search(rf"\b({_HISTORIC})\b", said):
        return HISTORIC
    if re.search(_REJECTING_FIRST_OR_LAST, said):
        return REJECTED
    if are_peaks and re.search(rf"\b({_REGULATED})\b", said):
        return REGULATED
    if re.search(rf"\b({_DOUBTING})\b", said):
        return DOUBTED
    return DRY if is_dry(text) else SOUND
