"""One HTML file with everything inside it."""

import base64
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from spde_hydro import __version__


def number(value: float, digits: int = 3) -> str:
    """To a few significant digits, without an exponent."""
    if not np.isfinite(value):
        return "–"
    decimals = max(0, digits - 1 - int(np.floor(np.log10(abs(value))))) if value else 0
    return f"{value:,.{min(decimals, 10)}f}".replace("-", "−")


def _picture(figure: Figure) -> str:
    buffer = BytesIO()
    figure.savefig(
        buffer, format="png", dpi=130, metadata={"Software": None}, pil_kwargs={"compress_level": 3}
    )
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def write_page(path: Path, template: str, **content: Any) -> None:
    """All text is escaped."""
    pages = Environment(
        loader=PackageLoader("spde_hydro.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
    )
    pages.filters |= {"number": number, "picture": _picture}
    pages.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    path.write_text(pages.get_template(template).render(version=__version__, **content), encoding="utf-8")
