"""A posterior's coefficients and hyperparameters, as a table to print."""

from dataclasses import dataclass
from typing import NamedTuple


class SummaryRow(NamedTuple):
    """One quantity's posterior. `lower` and `upper` bound its 95% interval."""

    mean: float
    sd: float
    lower: float
    median: float
    upper: float


@dataclass(frozen=True, repr=False)
class PosteriorSummary:
    """A posterior's main figures. Print it, or read its rows by name."""

    title: str
    coefficients: dict[str, SummaryRow]
    hyperparameters: dict[str, SummaryRow]
    log_marginal_likelihood: float
    waic: float
    converged: bool

    def __repr__(self) -> str:
        tables = {"Coefficients": self.coefficients, "Hyperparameters": self.hyperparameters}
        width = 2 + max(len(name) for name in [*tables, *self.coefficients, *self.hyperparameters])
        lines = [self.title]
        for title, rows in tables.items():
            if rows:
                lines += ["", *_table_lines(title, rows, width)]
        lines += ["", f"Log marginal likelihood {self.log_marginal_likelihood:.2f}; WAIC {self.waic:.2f}"]
        if not self.converged:
            lines.append("The fit did NOT converge: do not rely on it.")
        return "\n".join(lines)


def _table_lines(title: str, rows: dict[str, SummaryRow], width: int) -> list[str]:
    """A line of headings and a line for each row, with a first column of this `width`."""
    headings = "".join(f"{heading:>11}" for heading in ("mean", "sd", "2.5%", "50%", "97.5%"))
    lines = [title.ljust(width) + headings]
    for name, row in rows.items():
        figures = "".join(f"{figure:11.4g}" for figure in row)
        lines.append(f"  {name}".ljust(width) + figures)
    return lines
