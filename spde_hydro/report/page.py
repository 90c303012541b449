"""One HTML file with everything inside it."""

import base64
from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from jinja2 import Environment, PackageLoader, StrictUndefined

from spde_hydro import __version__
from spde_hydro.text import number

if TYPE_CHECKING:
    from matplotlib.figure import Figure


ScriptData: TypeAlias = dict[str, Any]
"""What a page's script gets as a JSON object."""


def _number(value: float, *digits: int) -> str:
    """A number as the summaries write it, but with a true minus sign."""
    return number(value, *digits).replace("-", "−")


def _picture(figure: "Figure | str") -> str:
    """A data URL that embeds an image: a Matplotlib figure as a PNG, or a string as an SVG file."""
    if isinstance(figure, str):
        return "data:image/svg+xml;base64," + base64.b64encode(figure.encode()).decode()
    buffer = BytesIO()
    figure.savefig(
        buffer, format="png", dpi=130, metadata={"Software": None}, pil_kwargs={"compress_level": 3}
    )
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def write_page(path: Path, template: str, **content: object) -> None:
    """Fill in the named template with the `content`, and write it to a file."""
    path.write_text(render_template(template, **content), encoding="utf-8")


def render_template(template: str, **content: object) -> str:
    """Fill in the named Jinja template with the `content`, whose strings are escaped for HTML."""
    pages = Environment(
        loader=PackageLoader("spde_hydro.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
    )
    pages.filters |= {"number": _number, "picture": _picture}
    pages.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return pages.get_template(template).render(version=__version__, **content)
