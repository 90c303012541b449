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


def flag_columns(columns: Sequence[str], value_columns: Sequence[str], are_peaks: bool) -> dict[str, str]:
    """Find the flags among the `columns`, and map each to the column of values that it judges."""
    judged = {}
    for column in columns:
        if not _has_flags(column, are_peaks):
            continue
        if len(value_columns) == 1:
            judged[column] = value_columns[0]
            continue
        # Among several, a flag is named after its values, as `Lake Inlet flag` is after `Lake Inlet`.
        namesakes = [value for value in value_columns if f"{words(column)} ".startswith(f"{words(value)} ")]
        if namesakes:
            judged[column] = max(namesakes, key=len)
    return judged


def _has_flags(column: str, are_peaks: bool) -> bool:
    """Whether a column is named like flags of flows. Beside peaks, their kind or origin is a flag too."""
    if measured(column) not in ("runoff", None):
        return False
    if is_flag(column) or re.search(rf"\b({_REJECTING}|{_DOUBTING}|{_ACCEPTING})$", words(column)):
        return True
    return are_peaks and bool(re.search(_ORIGIN, words(column)))


def verdict(column: str, text: str, are_peaks: bool) -> int:
    """What a flag says of its value: `SOUND`, `DOUBTED`, `REJECTED`, `DRY`, `HISTORIC` or `REGULATED`.

    A flag that is only yes or no gets its meaning from its column's name. Only a peak is historic or
    regulated: of other records, `historic` says that they are old.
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
