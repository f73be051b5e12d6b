"""Writes results as text, JSON and CSV."""

import csv
import json
from pathlib import Path

from . import Json
from .steady import SOURCES

_RUN_COLUMNS = ("mode", "transport", "planned", "subscribers", "offered_load", "seed")


def title(run: Json) -> str:
    how = run["mode"] if run["planned"] else f"{run['mode']}, no plan"
    how += ", over TCP" if run["transport"] == "mqtt" else ""
    return f"load {run['offered_load']:.2g}, {run['subscribers']} subscribers, {how}"


def print_steady(run: Json) -> None:
    print(f"\n{title(run)}: {run['bandwidth'] / 1000:g} kbit/s, {run['seconds']:g} s, seed {run['seed']}")
    print(f"{'':14}{'delivered, %':^30}{'queueing delay, ms':^40}".rstrip())
    print("class   events" + "".join(f"{heading:>10}" for heading in (*SOURCES, *SOURCES, "± 95%")))
    for row in run["classes"]:
        shares = "".join(_cell(row[f"{source}_share"], 100, 1) for source in SOURCES)
        waits = "".join(_cell(row[f"{source}_wait_ms"]) for source in SOURCES)
        print(f"{row['priority']:5}{row['received']:9}{shares}{waits}{_cell(row['network_interval_ms'])}")
    print(f"Furthest share from the plan: {_cell(run['worst_share_error'], 100).strip()} points. "
          f"Base delay taken off: {run['base_delay_ms']:.2f} ms.", flush=True)
    _warn_of_overruns(run)


def _warn_of_overruns(run: Json) -> None:
    if run["switch_overruns"]:
        print(f"The machine was too busy: the switch missed {run['switch_overruns']} packets, of any class.")


def _cell(value: float | None, scale: float = 1, digits: int = 2) -> str:
    return f"{'-':>10}" if value is None else f"{value * scale:10.{digits}f}"


def _seconds(value: float | None) -> str:
    return "not within the run" if value is None else f"{value:.1f} s"


def print_capacity(run: Json) -> None:
    print(f"Back within budget after narrowing: {_seconds(run['back_in_budget_seconds'])}")
    print(f"Planned beyond the narrow link after that, as probes do: {run['overloaded_share']:.0%} of the time")
    print(f"Least bandwidth planned: {run['least_planned_bandwidth'] / 1000:.0f} kbit/s, "
          f"with {run['share'] * run['bandwidth'] / 1000:.0f} real")
    print(f"Full bandwidth planned for good after widening: {_seconds(run['capacity_used_seconds'])}")
    print(f"Top class: {run['top_class_received']} of {run['top_class_published']} events")
    _warn_of_overruns(run)


def write_steady(runs: list[Json], directory: Path) -> None:
    _write_json(runs, directory)
    for table in ("classes", "subscriptions"):
        _write_csv([{**{column: run[column] for column in _RUN_COLUMNS}, **row} for run in runs for row in run[table]],
                   directory / f"{table}.csv")


def write_capacity(run: Json, directory: Path) -> None:
    _write_json(run, directory)
    for table in ("plans", "deliveries"):
        _write_csv(run[table], directory / f"{table}.csv")


def _write_json(results: object, directory: Path) -> None:
    (directory / "results.json").write_text(json.dumps(results, indent=1) + "\n")


def _write_csv(rows: list[Json], path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(rows[0])
        writer.writerows([_inert(value) for value in row.values()] for row in rows)


def _inert(value: object) -> object:
    """Keeps a spreadsheet from taking a name for a formula."""
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value
