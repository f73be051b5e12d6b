"""Draws results."""

import math
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from . import Json
from .report import title

_PER_ROW = 5
_BLUE, _ORANGE, _GREEN = "#0072b2", "#d55e00", "#009e73"
_STYLES: dict[str, Json] = {
    "model": {"color": _BLUE, "marker": "_", "markersize": 14},
    "simulator": {"color": _GREEN, "marker": "s", "markerfacecolor": "none", "markersize": 9, "linestyle": ""},
    "network": {"color": _ORANGE, "marker": "o", "markersize": 5, "linestyle": ""},
}


def _column(rows: list[Json], key: str, scale: float = 1) -> list[float]:
    return [math.nan if row[key] is None else row[key] * scale for row in rows]


def _log_scale(axes: Any) -> None:
    axes.set_yscale("log")
    axes.yaxis.set_major_formatter("{x:g}")


def draw_steady(runs: list[Json], path: Path) -> None:
    """Draws each run's queueing delay above its delivered share, by class."""
    columns, bands = min(len(runs), _PER_ROW), math.ceil(len(runs) / _PER_ROW)
    figure = Figure(figsize=(1 + 3.2 * columns, 5.2 * bands), layout="constrained")
    grid = figure.subplots(2 * bands, columns, squeeze=False, sharey="row", height_ratios=[3, 2] * bands)
    for i in range(bands * columns):
        delay, share = (grid[2 * (i // columns) + row][i % columns] for row in (0, 1))
        if i >= len(runs):
            delay.remove()
            share.remove()
            continue
        rows = runs[i]["classes"]
        classes = [row["priority"] for row in rows]
        for source, style in _STYLES.items():
            interval = _column(rows, "network_interval_ms") if source == "network" else None
            delay.errorbar(classes, _column(rows, f"{source}_wait_ms"), interval, label=source, **style)
            share.plot(classes, _column(rows, f"{source}_share", 100), **style)
        _log_scale(delay)
        delay.set_title(title(runs[i]), fontsize=10)
        share.set(xlabel="priority class", ylim=(-5, 108))
        for axes, label in ((delay, "mean queueing delay, ms"), (share, "delivered, %")):
            axes.set(xticks=classes, ylabel=label if i % columns == 0 else "")
            axes.grid(alpha=0.3)
    grid[0][0].legend()
    figure.savefig(path, dpi=100)


def draw_capacity(run: Json, path: Path) -> None:
    """Draws the real and the planned bandwidth over time, above the delays."""
    figure = Figure(figsize=(9, 5.2), layout="constrained")
    rate, delay = figure.subplots(2, sharex=True, height_ratios=[3, 2])
    plans, deliveries = run["plans"], run["deliveries"]
    sampled, seconds = _column(plans, "seconds"), _column(deliveries, "seconds")
    rate.fill_between(sampled, _column(plans, "real_bandwidth", 1e-3), step="post", color="0.88", label="real link")
    rate.step(sampled, _column(plans, "planned_bandwidth", 1e-3), where="post", color=_BLUE, label="planned bandwidth")
    rate.plot(seconds, _column(deliveries, "delivered_rate", 1e-3), color=_ORANGE, label="delivered")
    rate.set(ylabel="kbit/s", ylim=(0, None), xlim=(0, run["seconds"]))
    delay.plot(seconds, _column(deliveries, "other_delay_ms"), color=_ORANGE, label="other classes")
    delay.plot(seconds, _column(deliveries, "top_delay_ms"), color=_GREEN, label="top class")
    _log_scale(delay)
    delay.set(xlabel="seconds", ylabel="mean delay, ms")
    for axes, corner in ((rate, "lower right"), (delay, "upper right")):
        axes.legend(loc=corner)
        axes.grid(alpha=0.3)
    figure.savefig(path, dpi=100)
