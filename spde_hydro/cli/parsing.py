"""The text of options, as the values that the library takes."""

from spde_hydro.errors import InputError


def parse_years(text: str | None) -> tuple[int, int] | None:
    """The first and the last year of `2006:2015`, `2006-2015` or `2006`."""
    if text is None:
        return None
    parts = [part.strip() for part in text.replace("-", ":").split(":")]
    if len(parts) > 2 or not all(map(str.isdecimal, parts)) or int(parts[0]) > int(parts[-1]):
        raise InputError(f"--years must be the first and the last, as in 2006:2015, not {text!r}")
    return int(parts[0]), int(parts[-1])


def parse_months(text: str | None) -> list[int] | None:
    if text is None:
        return None
    parts = [part.strip() for part in text.split(",")]
    if not all(part.isdecimal() and 1 <= int(part) <= 12 for part in parts):
        raise InputError(f"--month must be numbers from 1 to 12, as in 6 or 6,7,8, not {text!r}")
    return [int(part) for part in parts]


def parse_return_periods(text: str | None) -> list[float] | None:
    if text is None:
        return None
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"--return-period must be years, as in 100 or 2,10,100, not {text!r}") from None


def parse_folds(text: str) -> int | str:
    """A number of folds, `loo`, or else the path of a table."""
    if text.isdecimal():
        return int(text)
    if text.lower() == "loo":
        return "loo"
    return text
