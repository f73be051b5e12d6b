"""Reads a scenario file and makes the variants that a sweep needs."""

import copy
import json
from dataclasses import dataclass
from pathlib import Path

import yaml

from . import Failure, Json
from .programs import Programs
from .sandbox import SCRATCH

CLASSES = 7  # HTB has eight priorities, and control traffic takes one
MAX_SUBSCRIBERS = 250
MAX_LINKS = 60
OVERHEAD = 49  # bytes of Ethernet, IPv4, UDP and MQTT-SN, as the link's queues count them


@dataclass(frozen=True)
class Variant:
    """How one run departs from the file. None keeps what the file says."""

    mode: str
    load: float | None = None
    subscribers: int | None = None
    bandwidth: str | None = None
    loss: float | None = None
    independent: bool = False
    planned: bool = True
    transport: str = "mqttsn"
    trace: Path | None = None


def read(programs: Programs, source: Path, topics: list[Json] | None = None) -> Json:
    """Returns the part of a file that the network can emulate, after the coordinator has accepted it.

    The topics, if given, take the place of the file's.
    """
    outcomes = programs.offline("plan", source).get("subscriptions") or ()
    data = source.read_bytes()
    try:
        file = json.loads(data)
    except ValueError:
        try:
            file = yaml.safe_load(data)
        except yaml.YAMLError as error:
            raise Failure(f"{source}: {error}") from error
    if not 1 <= len(file.get("links") or ()) <= MAX_LINKS:
        raise Failure(f"{source}: an experiment needs from 1 to {MAX_LINKS} links")
    file["topics"] = topics or file.get("topics")
    for key in ("topics", "subscribers"):
        if not file.get(key):
            raise Failure(f"{source}: an experiment needs {key}")
    behind = {outcome["subscriber"]: outcome["link"] for outcome in outcomes}
    for subscriber in file["subscribers"]:
        if not behind.get(str(subscriber["id"])):
            raise Failure(f"{source}: subscriber {subscriber['id']} needs a link and a subscription")
    return {
        "links": [_emulated(link, i) for i, link in enumerate(file["links"])],
        "policy": file.get("policy") or {},
        "topics": [{key: value for key, value in topic.items() if key in ("name", "rate", "size", "size_cv")}
                   for topic in file["topics"]],
        "subscribers": [{"id": str(s["id"]), "link": behind[str(s["id"])], "subscriptions": s["subscriptions"]}
                        for s in file["subscribers"]],
    }


def _emulated(filed: Json, place: int) -> Json:
    link = {key: value for key, value in filed.items()
            if key in ("name", "parent", "bandwidth", "headroom", "priorities", "buffer", "loss")}
    link.update(priorities=min(link.get("priorities") or CLASSES, CLASSES), subnets=[f"198.19.{place}.0/24"])
    link.setdefault("buffer", 2000)
    return link


def path(scenario: Json, name: str) -> list[Json]:
    """Returns a link and its ancestors, nearest first."""
    link = next(link for link in scenario["links"] if link["name"] == name)
    return [link, *(path(scenario, link["parent"]) if link.get("parent") else ())]


def vary(programs: Programs, original: Json, variant: Variant) -> Json:
    """Applies a variant. All links keep their proportion to the first, which grows with the subscribers.

    A load is that of the busiest link, and is met by scaling all rates. A trace keeps its rates.
    """
    scenario = copy.deepcopy(original)
    links, policy = scenario["links"], scenario["policy"]
    as_filed = _planned_links(programs, scenario)
    if not offered_load(as_filed):
        raise Failure("no subscription matches a topic that has traffic")
    count = variant.subscribers or len(original["subscribers"])
    if count > MAX_SUBSCRIBERS:
        raise Failure(f"an experiment takes at most {MAX_SUBSCRIBERS} subscribers, not {count}")
    widening = count / len(original["subscribers"])
    if variant.bandwidth:
        links[0]["bandwidth"] = variant.bandwidth
        widening = _planned_links(programs, scenario)[0]["bandwidth"] / as_filed[0]["bandwidth"]
    for link, filed in zip(links, as_filed):
        link["bandwidth"] = round(filed["bandwidth"] * widening)
    if count != len(original["subscribers"]):
        models = original["subscribers"]
        scenario["subscribers"] = [{**models[i % len(models)], "id": f"s{i:03}"} for i in range(count)]
    # The gateway sends an event to all its subscribers at once, whatever the file assumes.
    policy["arrivals"] = "batched"
    if variant.independent:
        _separate_topics(scenario)
    if variant.loss is not None:
        links[0]["loss"] = variant.loss
    if variant.mode == "openflow" and variant.transport == "mqttsn" and not policy.get("flows"):
        policy["flows"] = CLASSES
    if variant.transport == "mqtt":
        policy.pop("flows", None)  # the gateway tells the topics of one connection apart
    if not variant.planned:
        policy.update(priority="none", drop="none")
        for link in links:
            link["priorities"] = 1
    # The model must be that of the policy in force, and the service's default is another.
    policy.setdefault("drop", "optimized")
    if variant.trace:
        return scenario
    # A hair under the load, so that one which equals the budget is not shed by rounding.
    factor = (variant.load or offered_load(as_filed)) / offered_load(_planned_links(programs, scenario)) * (1 - 1e-9)
    for topic in scenario["topics"]:
        topic["rate"] = float(topic["rate"]) * factor
    return scenario


def _separate_topics(scenario: Json) -> None:
    """Gives each subscriber its own copy of its topics, so that events reach the link one by one."""
    shared, scenario["topics"] = scenario["topics"], []
    for i, subscriber in enumerate(scenario["subscribers"]):
        wanted = subscriber["subscriptions"]
        subscriber["subscriptions"] = [{**s, "topic": f"{i}/{s['topic']}"} for s in wanted]
        scenario["topics"] += [{**topic, "name": f"{i}/{topic['name']}"} for topic in shared
                               if any(matches(s["topic"], topic["name"]) for s in wanted)]


def _planned_links(programs: Programs, scenario: Json) -> list[Json]:
    links: list[Json] = programs.offline("plan", save(scenario, "variant"))["links"]
    return links


def offered_load(planned_links: list[Json]) -> float:
    return max(float(link["offered_load"]) for link in planned_links)


def save(document: Json, name: str) -> Path:
    file = SCRATCH / f"{name}.json"
    file.write_text(json.dumps(document))
    return file


def matches(topic_filter: str, name: str) -> bool:
    """Says whether an MQTT topic filter matches a name."""
    wanted, levels = topic_filter.split("/"), name.split("/")
    if wanted[-1] == "#":
        wanted.pop()
        del levels[len(wanted):]
    return len(wanted) == len(levels) and all(want in ("+", level) for want, level in zip(wanted, levels))
