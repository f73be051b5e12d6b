"""Reads a trace, so that the plan can be made from its rates."""

import csv
from collections import defaultdict
from pathlib import Path
from statistics import fmean, pstdev

from . import Failure, Json

_STAMP = 24  # the publisher lengthens a payload that is too short for its number and time


def topics(trace: Path, seconds: float) -> list[Json]:
    """Returns the rate and size of each topic over the trace's first seconds."""
    try:
        with trace.open(newline="", encoding="utf-8-sig") as file:
            events = [(float(row["time"]), row["topic"], int(row["size"])) for row in csv.DictReader(file)]
        start, end = events[0][0], events[-1][0]
    except (KeyError, ValueError, TypeError, IndexError, csv.Error) as error:
        raise Failure(f"{trace}: an experiment needs rows under the header time,topic,size, "
                      f"with times in seconds ({error!r})") from error
    length = min(seconds, end - start)
    if not length > 0:
        raise Failure(f"{trace}: its events must span some time")
    sizes = defaultdict(list)
    for time, name, size in events:
        if time - start <= length:
            sizes[name].append(max(size, _STAMP))
    return [{"name": name, "rate": len(s) / length, "size": fmean(s), "size_cv": pstdev(s) / fmean(s)}
            for name, s in sizes.items()]
