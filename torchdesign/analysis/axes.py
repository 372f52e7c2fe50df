"""What the plots share: axes, colours, and labels that stay plain text."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from torchdesign._checks import choice
from torchdesign._extras import require
from torchdesign.space import Space

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BLUE, ORANGE, GREY = "#1f6fb2", "#d9641e", "#6b7280"


def new_axes(ax: Axes | None) -> Axes:
    return (
        require("matplotlib.pyplot", "plot").subplots(figsize=(5.2, 3.8), layout="constrained")[1] if ax is None else ax
    )


def axes_grid(axes: Any, n: int, share_y: bool = False) -> Any:
    """`n` axes in a flat array: the user's, or new ones in rows of up to four."""
    if axes is not None:
        if len(flat := np.ravel(axes)) < n:
            raise ValueError(f"This plot needs {n} axes, not {len(flat)}.")
        return flat[:n]
    columns = min(n, 4)
    rows = -(-n // columns)
    figure = require("matplotlib.pyplot", "plot").figure(figsize=(3 * columns + 0.6, 2.8 * rows), layout="constrained")
    flat = figure.subplots(rows, columns, sharey=share_y, squeeze=False).ravel()
    for spare in flat[n:]:
        spare.remove()
    return flat[:n]


def plain(text: str) -> str:
    """A name that matplotlib will not read as mathematics, short enough for an axis."""
    return (text if len(text) <= 40 else text[:37] + "...").replace("$", r"\$")


def label_input(ax: Axes, axis: str, space: Space, name: str) -> None:
    ax.set(**{f"{axis}label": plain(name), f"{axis}scale": "log" if name in space.log_names else "linear"})


def legend_above(ax: Axes) -> None:
    """For plots that leave no corner free."""
    ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=2, borderaxespad=0)


def shown_inputs(space: Space, inputs: Sequence[str] | None) -> list[str]:
    """The one or two inputs to draw: those asked for, or the first."""
    names = space.names[:2] if inputs is None else [inputs] if isinstance(inputs, str) else list(inputs)
    if not 1 <= len(set(names)) == len(names) <= 2:
        raise ValueError(f"inputs must name one or two different inputs, not {inputs!r}.")
    return [choice("input", name, space.names) for name in names]


def band(ax: Axes, x: Any, mean: Any, sd: Any, color: str = BLUE, label: str | None = None) -> None:
    """A curve with its 95% band."""
    ax.fill_between(x, mean - 1.96 * sd, mean + 1.96 * sd, color=color, alpha=0.2, linewidth=0)
    ax.plot(x, mean, color=color, label=label)
