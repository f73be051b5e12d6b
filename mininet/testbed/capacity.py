"""One run in which the real link narrows unannounced and then widens again."""

import time
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from statistics import fmean

from . import Json, scenario as scenarios
from .programs import Programs, Progress
from .system import Event, System, running

_SAMPLE_EVERY = 0.25


@dataclass(frozen=True)
class Schedule:
    """The link has a share of its bandwidth from narrow_at to widen_at, in seconds from the start."""

    share: float
    narrow_at: float
    widen_at: float
    seconds: float

    def share_at(self, seconds: float) -> float:
        return self.share if self.narrow_at <= seconds < self.widen_at else 1


class _Watch:
    """Changes the link on schedule, and samples the coordinator's plan."""

    def __init__(self, system: System, schedule: Schedule, bandwidth: float) -> None:
        self._system, self._schedule, self._bandwidth = system, schedule, bandwidth
        self._share = 1.0
        self.began = time.time()
        self.samples: list[Json] = []
        self.top = self._top_class(system.plan())

    @staticmethod
    def _top_class(plan: Json) -> set[tuple[str, str]]:
        return {(o["subscriber"], o["topic"]) for o in plan["subscriptions"] if o["priority"] == 0}

    def __call__(self) -> None:
        now = time.time() - self.began
        if self._schedule.share_at(now) != self._share:
            self._share = self._schedule.share_at(now)
            self._system.narrow(self._share)
        if self.samples and now < self.samples[-1]["seconds"] + _SAMPLE_EVERY:
            return
        plan = self._system.plan()
        link = plan["links"][0]
        self.top &= self._top_class(plan)
        self.samples.append({"seconds": round(now, 3), "real_bandwidth": self._bandwidth * self._share,
                             "planned_bandwidth": link["bandwidth"], "planned_rate": link["bandwidth"] * link["load"]})

    def time_until(self, start: float, end: float, reached: Callable[[Json], object]) -> float | None:
        return next((round(s["seconds"] - start, 2) for s in self.samples
                     if start <= s["seconds"] < end and reached(s)), None)


def measure(programs: Programs, scenario: Json, mode: str, schedule: Schedule, seed: int, progress: Progress) -> Json:
    bandwidth = scenario["links"][0]["bandwidth"]
    with running(programs, scenario, scenarios.Variant(mode), True, progress) as system:
        system.narrow()
        headroom = system.plan()["links"][0]["headroom"]
        watch = _Watch(system, schedule, bandwidth)
        published = system.publish(schedule.seconds, seed, watch)
        events = system.events(since=watch.began)

    top = {(subscriber, name) for subscriber, topic_filter in watch.top for name in published
           if scenarios.matches(topic_filter, name)}
    arrived = Counter((event.subscriber, event.topic) for event in events)
    # An inferred bandwidth is a few percent off, so half of the headroom is allowed for it.
    budget = 1 - headroom / 2
    back = watch.time_until(schedule.narrow_at, schedule.widen_at,
                            lambda s: s["planned_rate"] <= budget * s["real_bandwidth"])
    since = [s for s in watch.samples if schedule.narrow_at + (back or 0) <= s["seconds"] < schedule.widen_at]
    last_low = max((s["seconds"] for s in watch.samples if s["planned_bandwidth"] < bandwidth), default=0)
    return {
        "mode": mode, "bandwidth": bandwidth, "seed": seed, **vars(schedule),
        "back_in_budget_seconds": back,
        "overloaded_share": sum(s["planned_rate"] > s["real_bandwidth"] for s in since) / max(1, len(since)),
        "capacity_used_seconds": watch.time_until(schedule.widen_at, schedule.seconds,
                                                  lambda s: s["seconds"] > last_low),
        "least_planned_bandwidth": min(sample["planned_bandwidth"] for sample in watch.samples),
        "top_class_published": sum(published[name] for _, name in top),
        "top_class_received": sum(arrived[key] for key in top),
        "switch_overruns": system.overruns,
        "plans": watch.samples,
        "deliveries": _by_second(events, top, watch.began, schedule.seconds),
    }


def _by_second(events: list[Event], top: set[tuple[str, str]], began: float, seconds: float) -> list[Json]:
    arrivals = defaultdict(list)
    for event in events:
        arrivals[int(event.sent + event.delay - began)].append(event)
    rows = []
    for second in range(int(seconds)):
        row: Json = {"seconds": second + 0.5,
                     "delivered_rate": sum(8 * (event.size + scenarios.OVERHEAD) for event in arrivals[second])}
        for column, in_top in (("top_delay_ms", True), ("other_delay_ms", False)):
            delays = [e.delay for e in arrivals[second] if ((e.subscriber, e.topic) in top) == in_top]
            row[column] = 1000 * fmean(delays) if delays else None
        rows.append(row)
    return rows
