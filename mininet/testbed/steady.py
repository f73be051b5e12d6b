"""One run at steady load: the model, the simulator and the network, side by side."""

import math
import time
from collections import defaultdict
from collections.abc import Iterable
from statistics import fmean, stdev

from . import Json, scenario as scenarios
from .programs import Programs, Progress
from .system import Event, System, running

SOURCES = ("model", "simulator", "network")
_SIMULATED_EVENTS = 3_000_000
_BATCHES, _STUDENT_95 = 10, 2.262


def measure(programs: Programs, scenario: Json, variant: scenarios.Variant, seconds: float, seed: int,
            progress: Progress) -> Json:
    progress.say("simulating")
    simulated = programs.offline("simulate", scenarios.save(scenario, "scenario"), "--shedding", "ticket",
                                 "--events", str(_SIMULATED_EVENTS), "--seed", str(seed))
    with running(programs, scenario, variant, False, progress) as system:
        system.narrow()
        plan, began = system.plan(), time.time()
        published = system.publish(seconds, seed)
        events, overruns = system.events(since=began), system.overruns
        base = _base_delay(system, min(20, seconds / 5), seed) if variant.mode == "openflow" else 0.0

    link = plan["links"][0]
    rows = _subscriptions(scenario, plan, simulated, published, events, base)
    classes = [_sum_up(priority, [row for row in rows if row["priority"] == priority])
               for priority in sorted({row["priority"] for row in rows})]
    for row in rows:
        del row["events"]
    return {
        "mode": variant.mode, "transport": variant.transport,
        "planned": variant.planned, "independent": variant.independent,
        "subscribers": len(scenario["subscribers"]), "bandwidth": link["bandwidth"],
        "offered_load": round(scenarios.offered_load(plan["links"]), 4),
        "seconds": seconds, "seed": seed, "base_delay_ms": base,
        "worst_share_error": max((abs(row["network_share"] - row["model_share"]) for row in rows if row["published"]),
                                 default=None),
        "switch_overruns": overruns, "classes": classes, "subscriptions": rows,
    }


def _base_delay(system: System, seconds: float, seed: int) -> float:
    """Measures the path's own delay, with the same traffic and no queues, while the switch's caches are warm."""
    system.widen()
    began = time.time()
    system.publish(seconds, seed)
    return _mean((1000 * event.delay, 1) for event in system.events(since=began)) or 0.0


def _subscriptions(scenario: Json, plan: Json, simulated: Json, published: dict[str, int], events: list[Event],
                   base: float) -> list[Json]:
    """Makes a row for each subscription. A wait is a delay less the path's base and the event's own time to send."""
    arrived = defaultdict(list)
    for event in events:
        arrived[event.subscriber, event.topic].append(event)
    simulation = {(o["subscriber"], o["topic"]): o for o in simulated["subscriptions"]}
    rows = []
    for outcome in plan["subscriptions"]:
        subscriber, topic_filter = outcome["subscriber"], outcome["topic"]
        topics = [t for t in scenario["topics"] if scenarios.matches(topic_filter, t["name"])]
        got = [event for t in topics for event in arrived[subscriber, t["name"]]]
        offered = sum(published.get(t["name"], 0) for t in topics)
        size = _mean((float(t["size"]), t["rate"]) for t in topics) or 0
        sending = sum(8000 * (size + scenarios.OVERHEAD) / hop["bandwidth"]
                      for hop in scenarios.path(scenario, outcome["link"]))
        row = {"subscriber": subscriber, "link": outcome["link"], "topic": topic_filter, "flow": outcome["flow"],
               "priority": outcome["priority"], "published": offered, "received": len(got), "events": got}
        for source, figures in (("model", outcome), ("simulator", simulation[subscriber, topic_filter])):
            row[f"{source}_share"] = figures["success_rate"]
            row[f"{source}_wait_ms"] = None if figures["delay_ms"] is None else figures["delay_ms"] - sending
        delay = 1000 * fmean(event.delay for event in got) if got else None
        row["network_share"] = len(got) / offered if offered else None
        # HTB and the gateway's pacer send a packet at once and pause afterwards, so it never waits for itself.
        row["network_wait_ms"] = None if delay is None else delay - base
        row["network_delay_ms"] = delay
        rows.append(row)
    return rows


def _sum_up(priority: int, rows: list[Json]) -> Json:
    """Averages a class's subscriptions over their events."""
    total: Json = {"priority": priority, "subscriptions": len(rows),
                   "published": sum(row["published"] for row in rows), "received": sum(row["received"] for row in rows)}
    for source in SOURCES:
        share, wait = f"{source}_share", f"{source}_wait_ms"
        total[share] = _mean((row[share], row["published"]) for row in rows)
        total[wait] = _mean((row[wait], row["published"] * (row[share] or 0)) for row in rows)
    total["network_delay_ms"] = _mean((row["network_delay_ms"], row["received"]) for row in rows)
    total["network_interval_ms"] = _interval([event for row in rows for event in row["events"]])
    return total


def _mean(weighted: Iterable[tuple[float | None, float]]) -> float | None:
    known = [(value, weight) for value, weight in weighted if value is not None and weight > 0]
    return sum(value * weight for value, weight in known) / sum(weight for _, weight in known) if known else None


def _interval(events: list[Event]) -> float | None:
    """Half the 95% confidence interval of the mean delay, by batch means, since successive delays are alike."""
    size = len(events) // _BATCHES
    if size < 2:
        return None
    delays = [1000 * event.delay for event in sorted(events, key=lambda event: event.sent)]
    return _STUDENT_95 * stdev(fmean(delays[i * size:(i + 1) * size]) for i in range(_BATCHES)) / math.sqrt(_BATCHES)
