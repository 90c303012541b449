"""What the user has said about the records, which overrides what the plan would find."""

from typing import NamedTuple

from spde_hydro.errors import InputError
from spde_hydro.io.keys import JoinKey
from spde_hydro.io.units import Unit, parse_unit


class RecordChoices(NamedTuple):
    """The user's choices for reading records. None leaves a choice to the plan."""

    id: str | None = None
    value: str | None = None
    """A column, a parameter or a sensor."""
    sd: str | None = None
    unit: Unit | None = None
    statistic: str = "mean"
    polygon_key: JoinKey | None = None
    """The ids of the polygons that the records are to be joined to, if there are polygons."""
    as_discharge: bool = False
    """Whether depths are to become discharges, by the area that their file states."""

    @classmethod
    def checked(
        cls,
        id: str | None,
        value: str | None,
        sd: str | None = None,
        unit: str | None = None,
        statistic: str = "mean",
    ) -> "RecordChoices":
        """The choices in a reader's arguments, which are refused unless they are text or None."""
        for name, text in {"id": id, "value": value, "sd": sd, "unit": unit}.items():
            if not isinstance(text, str | None):
                raise InputError(f"{name} must be one name, as text, not {type(text).__name__}")
        parsed_unit = None if unit is None else parse_unit(unit)
        return cls(id=id, value=value, sd=sd, unit=parsed_unit, statistic=statistic)
