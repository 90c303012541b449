"""Parameters that are numbers or priors, and the scale on which those with priors are estimated."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np

from spde_hydro.errors import InputError
from spde_hydro.fields.priors import LogNormal, Normal, Prior

Setting = float | Prior | Normal
"""A number is fixed, and a prior is estimated."""


@dataclass(frozen=True)
class Unknown:
    """A parameter that is `positive`, `real`, or a `correlation`, whose prior is for its inverse tanh."""

    setting: Setting
    kind: str = "positive"

    def check(self, name: str) -> None:
        if self.is_fixed:
            low, high = {"positive": (0, np.inf), "real": (-np.inf, np.inf), "correlation": (-1, 1)}[
                self.kind
            ]
            if not low < self.value() < high:
                raise InputError(f"{name} must be between {low} and {high}, not {self.setting}")
        elif isinstance(self.setting, Normal) == (self.kind == "positive") or not hasattr(
            self.setting, "median"
        ):
            priors = "PCRange, PCSigma or LogNormal" if self.kind == "positive" else "Normal"
            raise InputError(f"{name} must be a number or a {priors} prior, not {self.setting!r}")

    @property
    def is_fixed(self) -> bool:
        return isinstance(self.setting, Real)

    @property
    def prior(self) -> Prior:
        """Of the positive quantity that is estimated."""
        assert not isinstance(self.setting, int | float)
        return LogNormal(1, 1) if isinstance(self.setting, Normal) else self.setting

    def value(self, estimated: float = np.nan) -> float:
        if self.is_fixed:
            return float(self.setting)  # type: ignore[arg-type]
        if not isinstance(self.setting, Normal):
            return estimated
        real = self.setting.mean + self.setting.sd * np.log(estimated)
        return float(np.tanh(real) if self.kind == "correlation" else real)


def checked(unknowns: Mapping[str, Unknown]) -> dict[str, Unknown]:
    for name, unknown in unknowns.items():
        unknown.check(name)
    return dict(unknowns)
