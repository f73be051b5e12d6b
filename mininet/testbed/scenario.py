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


def read(programs: Programs, path: Path) -> Json:
    """Returns the part of a file that the network can emulate, after the coordinator has accepted it."""
    programs.offline("plan", path)
    data = path.read_bytes()
    try:
        file = json.loads(data)
    except ValueError:
        try:
            file = yaml.safe_load(data)
        except yaml.YAMLError as error:
            raise Failure(f"{path}: {error}") from error
    if len(file.get("links") or ()) != 1:
        raise Failure(f"{path}: an experiment needs exactly one link")
    for key in ("topics", "subscribers"):
        if not file.get(key):
            raise Failure(f"{path}: an experiment needs {key}")
    link = {key: value for key, value in file["links"][0].items()
            if key in ("name", "bandwidth", "headroom", "priorities", "buffer", "loss")}
    link["priorities"] = min(link.get("priorities") or CLASSES, CLASSES)
    link.setdefault("buffer", 2000)
    return {
        "links": [link],
        "policy": file.get("policy") or {},
        "topics": [{key: value for key, value in topic.items() if key in ("name", "rate", "size", "size_cv")}
                   for topic in file["topics"]],
        "subscribers": [{"id": str(s["id"]), "subscriptions": s["subscriptions"]} for s in file["subscribers"]],
    }


def vary(programs: Programs, original: Json, variant: Variant) -> Json:
    """Applies a variant. More subscribers get a wider link in proportion, and a load is met by scaling all rates."""
    scenario = copy.deepcopy(original)
    link, policy = scenario["links"][0], scenario["policy"]
    as_filed = _planned_link(programs, scenario)
    if not as_filed["offered_load"]:
        raise Failure("no subscription matches a topic that has traffic")
    count = variant.subscribers or len(original["subscribers"])
    if count > MAX_SUBSCRIBERS:
        raise Failure(f"an experiment takes at most {MAX_SUBSCRIBERS} subscribers, not {count}")
    link["bandwidth"] = variant.bandwidth or round(as_filed["bandwidth"] * count / len(original["subscribers"]))
    if count != len(original["subscribers"]):
        models = original["subscribers"]
        scenario["subscribers"] = [{**models[i % len(models)], "id": f"s{i:03}"} for i in range(count)]
    # The gateway sends an event to all its subscribers at once, whatever the file assumes.
    policy["arrivals"] = "batched"
    if variant.independent:
        _separate_topics(scenario)
    if variant.loss is not None:
        link["loss"] = variant.loss
    if variant.mode == "openflow" and not policy.get("flows"):
        policy["flows"] = CLASSES
    if not variant.planned:
        policy.update(priority="none", drop="none")
        link["priorities"] = 1
    varied = _planned_link(programs, scenario)
    link["bandwidth"] = varied["bandwidth"]
    # A hair under the load, so that one which equals the budget is not shed by rounding.
    factor = (variant.load or as_filed["offered_load"]) / varied["offered_load"] * (1 - 1e-9)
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


def _planned_link(programs: Programs, scenario: Json) -> Json:
    link: Json = programs.offline("plan", save(scenario, "variant"))["links"][0]
    return link


def save(document: Json, name: str) -> Path:
    path = SCRATCH / f"{name}.json"
    path.write_text(json.dumps(document))
    return path


def matches(topic_filter: str, name: str) -> bool:
    """Says whether an MQTT topic filter matches a name."""
    wanted, levels = topic_filter.split("/"), name.split("/")
    if wanted[-1] == "#":
        wanted.pop()
        del levels[len(wanted):]
    return len(wanted) == len(levels) and all(want in ("+", level) for want, level in zip(wanted, levels))
