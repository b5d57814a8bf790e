"""A graph on a circle, with each arc's probability."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..plot import _axes, _plain, _with_fonts

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_BEND = 0.12  # so that opposite arcs part
_ALONG = np.array([0.5, 0.42, 0.58, 0.34, 0.66, 0.26, 0.74])  # where on its arc a label may stand


def _label_place(start: np.ndarray, stop: np.ndarray, taken: list[np.ndarray], room: float) -> np.ndarray:
    """As near the middle of the curve as other labels allow."""
    control = (start + stop) / 2 + _BEND * np.array([stop[1] - start[1], start[0] - stop[0]])
    along = _ALONG[:, None]
    points = (1 - along) ** 2 * start + 2 * along * (1 - along) * control + along**2 * stop
    clearance = np.linalg.norm(points[:, None] - np.array(taken), axis=2).min(1)
    return points[np.minimum(clearance, room).argmax()]


def draw_graph(likeliest: dict[str, tuple[str, ...]], arcs: pd.DataFrame, least: float, ax: Axes | None) -> Axes:
    from matplotlib.lines import Line2D
    from matplotlib.patches import FancyArrowPatch

    if not 0 <= least <= 1:
        raise ValueError(f"least must be a probability, not {least}")
    ax, angles = _axes(ax), np.pi / 2 - 2 * np.pi * np.arange(len(likeliest)) / len(likeliest)
    place = dict(zip(likeliest, np.stack([np.cos(angles), np.sin(angles)], 1), strict=True))
    font = float(np.clip(14 - len(place) / 5, 6, 12))
    centred: dict = {"ha": "center", "va": "center"}
    outline = {"boxstyle": "round,pad=0.45", "facecolor": "white", "edgecolor": "black"}
    boxes = {
        name: ax.text(x, y, _plain(name), fontsize=font, bbox=outline, zorder=2, **centred).get_bbox_patch()
        for name, (x, y) in place.items()
    }
    styles: dict[bool, dict] = {True: {"color": "C0", "linestyle": "-"}, False: {"color": "grey", "linestyle": "--"}}
    taken = list(place.values())
    for parent, child, probability in zip(arcs.parent, arcs.child, arcs.probability, strict=True):
        if not (chosen := parent in likeliest[child]) and probability < least:
            continue
        curve: dict = {"arrowstyle": "-|>", "connectionstyle": f"arc3,rad={_BEND}", "mutation_scale": 1.4 * font}
        ends: dict = {"patchA": boxes[parent], "patchB": boxes[child], "zorder": 3}
        width = 0.6 + 1.4 * probability
        ax.add_patch(FancyArrowPatch(place[parent], place[child], linewidth=width, **curve, **ends, **styles[chosen]))
        x, y = spot = _label_place(place[parent], place[child], taken, font / 60)
        taken.append(spot)
        backing = {"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": "none"}
        ax.text(x, y, f"{probability:.2f}", fontsize=0.85 * font, bbox=backing, zorder=4, **centred)
    names = ["in the likeliest graph", f"others, from probability {least:g}"]
    handles = [Line2D([], [], **style) for style in styles.values()]
    ax.legend(handles, names, loc="upper center", bbox_to_anchor=(0.5, 0.02), ncols=2, frameon=False, fontsize="small")
    ax.set(xlim=(-1.3, 1.3), ylim=(-1.15, 1.15), aspect="equal")
    ax.set_axis_off()
    return _with_fonts(ax)
