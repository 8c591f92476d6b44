"""Pictures of a solve, drawn on a bare Figure so that pyplot's global state stays untouched."""

from __future__ import annotations

import io
import itertools
import os
from collections.abc import Sequence
from enum import IntEnum
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from filterqn.arrays import Array
from filterqn.errors import InputError, import_extra
from filterqn.result import Result, Status, Trial

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_Style = dict[str, Any]

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
_ACCEPTED: _Style = {"color": "#0072B2", "marker": "o", "markersize": 3.5, "linewidth": 1.3}
_REJECTED: _Style = {"color": "#D55E00", "marker": "x", "markersize": 5, "linestyle": "none"}
_RESTORATION: _Style = {"color": "#E69F00", "alpha": 0.2, "linewidth": 0}
_ENTRY: _Style = {"color": "black", "marker": "s", "markersize": 4, "linestyle": "none"}
_BARRED: _Style = {"color": "0.88", "linewidth": 0}
_LAST: _Style = {"color": "#009E73", "marker": "*", "markersize": 13, "linestyle": "none"}

_TITLES = {
    "fun": "objective",
    "constr_violation": "constraint violation",
    "optimality": "optimality",
    "radius": "trust-region radius",
    "step": "step length",
}
_ROOM = 2.0  # beyond the ends of a logarithmic axis, so that no marker is cut
_MOST_DECADES = 16  # a logarithmic axis shows no more; the rest is rounding error


def plot(
    result: Result, file: str | os.PathLike[str] | None = None, *, title: str | None = None
) -> Figure:
    """Draw a solve: objective, violation, optimality and radius by iteration, and the filter.

    A fit also shows its residuals.

    Returns the matplotlib Figure, which a notebook shows, and saves it to `file` if one is given,
    in the format that its extension names. Needs the `plot` extra.
    """
    if not isinstance(result, dict) or "history" not in result:
        raise InputError(f"result must be what filterqn.solve returns, not {type(result).__name__}")
    if file is not None:
        check_destination(file)
    figure = _new_figure()
    last = "residuals" if "residuals" in result else "filter"
    axes = figure.subplot_mosaic(
        [["fun", "constr_violation", "filter"], ["optimality", "radius", last]],
        width_ratios=[1, 1, 1.35],
    )
    has_radius = not np.isnan(_column(result.history, "radius")).all()  # A line search has none.
    for panel_name in ("fun", "constr_violation", "optimality", "radius"):
        field = "step" if panel_name == "radius" and not has_radius else panel_name
        _draw_progress(axes[panel_name], result.history, field)
        axes[panel_name].set_title(_TITLES[field], loc="left", fontsize="medium")
    _draw_filter(axes["filter"], result)
    if last == "residuals":
        axes[last].plot(result.residuals, ".", color=_ACCEPTED["color"], rasterized=True)
        axes[last].axhline(0, color="black", linewidth=0.8)
        axes[last].set_title("residuals", loc="left", fontsize="medium")
    for panel in axes.values():
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(alpha=0.25)

    keys = {
        label: handle
        for panel in axes.values()
        for handle, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    if keys:
        figure.legend(keys.values(), keys, loc="outside lower center", ncols=6, frameon=False)
    figure.suptitle(_heading(result, title), parse_math=False, usetex=False)
    if file is not None:
        figure.savefig(file)
    return figure


def check_destination(file: str | os.PathLike[str]) -> None:
    """Raise now what would otherwise be raised after a long solve. Changes nothing on disk."""
    bases = import_extra("matplotlib.backend_bases", "plot", "plotting")
    path, formats = Path(file), bases.FigureCanvasBase.get_supported_filetypes()
    if path.suffix[1:].lower() not in formats:
        raise InputError(
            f"cannot plot to {file}: its extension must be one of {', '.join(formats)}"
        )
    is_new = not os.path.lexists(path)
    try:
        path.open("ab").close()
    except OSError as error:
        raise InputError(f"cannot plot to {file}: {error.strerror}") from error
    if is_new:
        path.unlink()


def _new_figure() -> Figure:
    figure = import_extra("matplotlib.figure", "plot", "plotting").Figure(
        figsize=(11, 5.4), dpi=110, layout="constrained"
    )
    figure._repr_png_ = _Snapshot(figure)
    return figure


class _Snapshot:
    """Jupyter's hook for a picture: it knows how to show a Figure only once pyplot is in use."""

    def __init__(self, figure: Any) -> None:
        self.figure = figure

    def __call__(self) -> bytes:
        self.figure.savefig(image := io.BytesIO(), format="png")
        return image.getvalue()


def _heading(result: Result, title: str | None) -> str:
    # A result of `least_squares` numbers its statuses as SciPy does, and keeps f in `cost`.
    code = result.status if isinstance(result.status, IntEnum) else Status(result.status)
    status, f = code.name.lower().replace("_", " "), result.get("cost", result.fun)
    facts = f"{status}, f = {f:.8g}, iterations: {result.nit}, gradients: {result.njev}"
    if not title:
        return facts
    # A control character would make an SVG file ill-formed.
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in f"{title}: {facts}")


def _column(trials: Sequence[Any], field: str) -> Array:
    values = np.array([trial[field] for trial in trials], dtype=float)
    return np.where(np.isfinite(values), values, np.nan)


def _draw_progress(axes: Axes, history: Sequence[Trial], field: str) -> None:
    accepted = [trial for trial in history if trial["accepted"]]
    iterations, values = _column(accepted, "iteration"), _column(accepted, field)
    known = ~np.isnan(values)
    axes.plot(iterations[known], values[known], label="accepted point", **_line_style(accepted))
    if field in ("radius", "step"):
        # Elsewhere a rejected point's values, often wild, would flatten the curve.
        if rejected := [trial for trial in history if not trial["accepted"]]:
            # It stands at the iteration that it was a try for.
            tries = _column(rejected, "iteration") + 1, _column(rejected, field)
            axes.plot(*tries, label="rejected point", **_REJECTED)
        lengths = _column(history, field)
        _scale_magnitudes(axes, "y", lengths[~np.isnan(lengths)])
    elif not known.any():
        axes.text(0.5, 0.5, "not measured", ha="center", color="0.4", transform=axes.transAxes)
        axes.set_yticks([])
    elif field == "fun":
        _scale_objective(axes, values[known])
    else:
        _scale_magnitudes(axes, "y", values[known])

    for phase, group in itertools.groupby(history, key=lambda trial: trial["phase"]):
        if phase == "restoration":
            aims = [trial["iteration"] + (not trial["accepted"]) for trial in group]
            axes.axvspan(aims[0] - 1, aims[-1], label="restoration", **_RESTORATION)
    axes.set_xlabel("iteration")
    axes.locator_params(axis="x", integer=True, nbins=6, min_n_ticks=1)


def _line_style(accepted: Sequence[Trial]) -> _Style:
    return _ACCEPTED if len(accepted) <= 100 else _ACCEPTED | {"marker": ""}


def _scale_objective(axes: Axes, values: Array) -> None:
    """Linear, unless the start dwarfs the end so that only the first step would be seen."""
    sizes = np.abs(values[values != 0])
    if not sizes.size or sizes.max() < 1e3 * np.median(sizes):
        return
    if (values >= 0).all():
        _scale_magnitudes(axes, "y", values)
    else:
        axes.set_yscale("symlog", linthresh=float(np.median(sizes)))


def _scale_magnitudes(axes: Axes, which: str, values: Array) -> None:
    """A logarithmic axis, with room for an exact zero at its foot if there is one."""
    set_scale, set_limits = getattr(axes, f"set_{which}scale"), getattr(axes, f"set_{which}lim")
    positive = values[values > 0]
    if not positive.size:
        set_limits(-0.05, 1)
        return
    top = int(np.floor(np.log10(positive.max()))) + 1
    foot = max(int(np.floor(np.log10(positive.min()))), top - _MOST_DECADES)
    stride = -((foot - top) // 5)
    ticks = 10.0 ** np.arange(top, foot - 1, -stride)
    if values.min() < 10.0**foot:
        set_scale("symlog", linthresh=10.0**foot, linscale=0.75 * stride)
        set_limits(-0.25 * 10.0**foot, _ROOM * 10.0**top)
        ticks = np.append(ticks, 0.0)
    else:
        set_scale("log")
        set_limits(10.0**foot / _ROOM, _ROOM * 10.0**top)
    getattr(axes, f"set_{which}ticks")(ticks)
    axes.minorticks_off()


def _draw_filter(axes: Axes, result: Result) -> None:
    accepted = [trial for trial in result.history if trial["accepted"]]
    rejected = [trial for trial in result.history if not trial["accepted"]]
    path = np.column_stack([_column(accepted, "h"), _column(accepted, "fun")])
    entries = np.array(sorted(map(tuple, result.filter)), dtype=float).reshape(-1, 2)
    points = np.vstack([path, entries])
    points = points[np.isfinite(points).all(axis=1)]

    axes.plot(*path.T, **_line_style(accepted))
    axes.plot(*path[-1:].T, label="last point", zorder=4, **_LAST)
    if entries.size:
        axes.plot(*entries.T, label="filter entry", zorder=3, **_ENTRY)
    _scale_magnitudes(axes, "x", points[:, 0])
    _scale_objective(axes, points[:, 1])
    right, (bottom, top) = axes.get_xlim()[1], axes.get_ylim()
    axes.set_ylim(bottom, top)  # Fixed before the rejected points, which may lie far off.

    axes.plot(_column(rejected, "h"), _column(rejected, "fun"), **_REJECTED)
    if entries.size:
        h, f = np.append(entries[:, 0], right), np.append(entries[:, 1], entries[-1, 1])
        axes.step(h, f, where="post", color=_ENTRY["color"], linewidth=0.8)
        if f[0] != f[-1]:  # A larger h buys a better f, which shows the side that is worse.
            worst = top if f[0] > f[-1] else bottom
            axes.fill_between(h, f, worst, step="post", label="barred by the filter", **_BARRED)
    axes.set_title("filter", loc="left", fontsize="medium")
    axes.set(xlabel="scaled violation h", ylabel="objective")
