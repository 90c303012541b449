"""One HTML file with everything inside it."""

import base64
from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from spde_hydro import __version__
from spde_hydro.text import number

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _picture(figure: "Figure | str") -> str:
    """The address of an image that holds a Matplotlib figure, or the text of an SVG file."""
    if isinstance(figure, str):
        return "data:image/svg+xml;base64," + base64.b64encode(figure.encode()).decode()
    buffer = BytesIO()
    figure.savefig(
        buffer, format="png", dpi=130, metadata={"Software": None}, pil_kwargs={"compress_level": 3}
    )
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def write_page(path: Path, template: str, **content: Any) -> None:
    path.write_text(rendered(template, **content), encoding="utf-8")


def rendered(template: str, **content: Any) -> str:
    """All text is escaped."""
    pages = Environment(
        loader=PackageLoader("spde_hydro.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
    )
    pages.filters |= {"number": lambda *given: number(*given).replace("-", "−"), "picture": _picture}
    pages.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return pages.get_template(template).render(version=__version__, **content)
