"""A posterior's coefficients and hyperparameters, as a table to print."""

from dataclasses import dataclass
from typing import NamedTuple


class SummaryRow(NamedTuple):
    """`lower` and `upper` bound the 95% interval."""

    mean: float
    sd: float
    lower: float
    median: float
    upper: float


@dataclass(frozen=True, repr=False)
class PosteriorSummary:
    """Print it, or read its rows by name."""

    title: str
    coefficients: dict[str, SummaryRow]
    hyperparameters: dict[str, SummaryRow]
    log_marginal_likelihood: float
    waic: float
    converged: bool

    def __repr__(self) -> str:
        tables = {"Coefficients": self.coefficients, "Hyperparameters": self.hyperparameters}
        width = max(len(name) + 2 for title, rows in tables.items() for name in (title, *rows))
        lines = [self.title]
        for title, rows in tables.items():
            if rows:
                lines += [
                    "",
                    f"{title:{width}}"
                    + "".join(f"{own:>11}" for own in ("mean", "sd", "2.5%", "50%", "97.5%")),
                ]
                lines += [
                    f"{'  ' + name:{width}}" + "".join(f"{own:11.4g}" for own in row)
                    for name, row in rows.items()
                ]
        lines += ["", f"Log marginal likelihood {self.log_marginal_likelihood:.2f}; WAIC {self.waic:.2f}"]
        return "\n".join(lines + ["The fit did NOT converge: do not rely on it."] * (not self.converged))
