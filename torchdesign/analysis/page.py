"""The pieces of a self-contained HTML page. All text is escaped here, and nowhere else."""

import base64
import io
import warnings
from collections.abc import Callable, Iterable, Sequence
from html import escape
from importlib import resources
from typing import Any

from torchdesign._extras import require

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def heading(text: str) -> str:
    return f"<h2>{escape(text)}</h2>"


def paragraph(text: str, lead: str = "") -> str:
    return f"<p><strong>{escape(lead)}</strong> {escape(text)}</p>" if lead else f"<p>{escape(text)}</p>"


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    def row(cells: Sequence[Any], tag: str) -> str:
        texts = (f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in cells)
        return "<tr>" + "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts) + "</tr>"

    return f'<div class="scroll"><table>{row(header, "th")}{"".join(row(cells, "td") for cells in rows)}</table></div>'


def figures(draw: Callable[[Any], object], captions: Sequence[str], small: bool = False) -> list[str]:
    """One picture for each caption, so that they can wrap on a phone. `draw` is given all their axes."""
    Figure = require("matplotlib.figure", "plot").Figure  # not pyplot, whose list of figures is global
    pictures = [Figure(figsize=(3.2, 2.6) if small else (5.0, 3.7), layout="constrained") for _ in captions]
    draw([picture.subplots() for picture in pictures])
    pieces = []
    for picture, caption in zip(pictures, captions):
        buffer = io.BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # the caption has the name in full
            picture.savefig(buffer, format="png", dpi=150, metadata={"Software": None})
        image = (
            f'<img alt="{escape(caption)}" src="data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}">'
        )
        pieces.append(f"<figure>{image}<figcaption>{escape(caption)}</figcaption></figure>")
    return pieces


def figure(plot: Callable[..., object], *arguments: Any, caption: str) -> str:
    return figures(lambda axes: plot(*arguments, ax=axes[0]), [caption])[0]


def group(kind: str, pieces: Iterable[str]) -> str:
    return f'<div class="{escape(kind)}">{"".join(pieces)}</div>'


def document(title: str, pieces: Iterable[str], footer: str) -> str:
    style = resources.files(__package__).joinpath("report.css").read_text()
    body = "\n".join(pieces)
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"<title>{escape(title)}</title><style>{style}</style></head>\n"
        f"<body><h1>{escape(title)}</h1>\n{body}\n<footer>{escape(footer)}</footer></body></html>\n"
    )
