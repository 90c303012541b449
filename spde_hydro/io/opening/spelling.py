"""What a file may leave ambiguous, as the user has settled it."""

from dataclasses import dataclass

from spde_hydro.errors import check_choice
from spde_hydro.io.text.clocks import time_zone


@dataclass(frozen=True)
class Spelling:
    """The user's options for reading files. None leaves a choice to the file's own content."""

    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    timezone: str | None = None
    year_start: int = 1

    def __post_init__(self) -> None:
        check_choice("the decimal mark", self.decimal or "point", ("point", "comma"))
        check_choice("the date order", self.date_order or "dmy", ("dmy", "mdy", "ymd"))
        if self.timezone is not None:
            time_zone(self.timezone)
