"""Runs the coordinator, the subscribers and the publisher on the network."""

import json
import shutil
import time
import urllib.parse
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from . import Failure, Json, scenario as scenarios
from .network import SERVER, SWITCH, SWITCH_SOCKET, Network
from .programs import Process, Programs, Progress, wait_for
from .sandbox import SCRATCH

_API = f"http://{SERVER}:8080"
# Has mosquitto_sub print an event as a line of JSON, among the lines of its log.
_EVENT = '{"unix_ns": @s@N, "event": %j}'
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class Event(NamedTuple):
    """One delivery. Times are seconds since 1970, by the one clock that all hosts share."""

    subscriber: str
    topic: str
    size: int
    sent: float
    delay: float


class System:
    """The real programs at work on one scenario."""

    def __init__(self, programs: Programs, network: Network, scenario: Json, variant: scenarios.Variant,
                 progress: Progress) -> None:
        self._variant = variant
        self._programs, self._network, self._scenario, self._progress = programs, network, scenario, progress
        self._file = str(scenarios.save(scenario, "scenario"))
        self._directory = SCRATCH / "run"
        self._directory.mkdir()
        self._processes: list[Process] = []
        self._subscribers: dict[str, Process] = {}
        self.overruns = 0  # of the switch, during the last publishing

    def _start(self, host: object, name: str, *command: str) -> Process:
        self._processes.append(Process(host, self._directory / name, *command))
        return self._processes[-1]

    def start(self, adaptive: bool) -> None:
        """Starts the service and the subscribers, and waits until their plan is enforced."""
        links: list[Json] = [dict(link) for link in self._scenario["links"]]
        enforcement: Json = {"mode": self._variant.mode}
        for link in links:
            if adaptive:
                link.update(infer=True, loss=0)
            if self._variant.mode == "openflow" and not link.get("parent"):
                link["switch"] = SWITCH
                enforcement.update(listen="off", dial=[SWITCH_SOCKET])
        service = {"links": links, "topics": self._scenario["topics"], "enforcement": enforcement,
                   "policy": {**self._scenario["policy"], "measure": adaptive}}
        if self._variant.transport == "mqtt":  # the service knows a stock client by its client id
            service["subscribers"] = self._scenario["subscribers"]
        self._start(self._network.server, "coordinator", self._programs.coordinator, "serve",
                    "--config", str(scenarios.save(service, "service")), "--data", str(self._directory / "data"),
                    "--http", f"{SERVER}:8080", "--mqttsn", f"{SERVER}:1884", "--mqtt", f"{SERVER}:1883",
                    "--allow-anonymous").await_log("serving")
        for host, subscriber in zip(self._network.subscribers, self._scenario["subscribers"]):
            self._subscribers[subscriber["id"]] = self._start(host, host.name, *self._subscribe(subscriber))
        for joined, process in enumerate(self._subscribers.values()):
            self._progress.tick(f"{joined} of {len(self._subscribers)} subscribers have joined")
            process.await_log("subscribed")
        wait_for(lambda: not _get("/v1/status").get("gateways_shed"), lambda: "the switch to shed")
        last = urllib.parse.quote(self._scenario["subscribers"][-1]["id"], safe="")
        wait_for(lambda: bool(_get(f"/v1/intents/{last}")["enforcement"] == "enforced"),
                 lambda: f"the plan to be enforced: {_get(f'/v1/intents/{last}').get('detail')}")

    def _subscribe(self, subscriber: Json) -> list[str]:
        if self._variant.transport == "mqttsn":
            return [self._programs.subscriber, "--coordinator", _API, f"--id={subscriber['id']}",
                    "--scenario", self._file, "--format", "json"]
        if shutil.which("mosquitto_sub") is None:
            raise Failure("MQTT subscribers need mosquitto_sub: apt install mosquitto-clients")
        filters = [word for s in subscriber["subscriptions"] for word in ("-t", s["topic"])]
        return ["stdbuf", "-oL", "mosquitto_sub", "-h", SERVER, "-i", subscriber["id"], "-d", "-F", _EVENT, *filters]

    def plan(self) -> Json:
        return _get("/v1/plan")

    def narrow(self, share: float = 1) -> None:
        """Gives the real links a share of the scenario's bandwidth, and tells the coordinator nothing."""
        self._network.narrow(share)

    def widen(self) -> None:
        self._network.widen()

    def publish(self, seconds: float, seed: int, meanwhile: Callable[[], None] = lambda: None) -> dict[str, int]:
        """Publishes the scenario's traffic, waits for the last of it, and returns each topic's count of events."""
        source = ("--trace", str(self._variant.trace)) if self._variant.trace else ("--scenario", self._file)
        publisher = self._start(self._network.server, "publisher", self._programs.publisher, *source,
                                "--broker", f"mqtt://{SERVER}:1883",
                                "--stamp", "--seed", str(seed), "--duration", f"{seconds}s")
        began, overruns = time.monotonic(), self._network.overruns()

        def over() -> bool:
            self._progress.tick(f"publishing, {min(seconds, time.monotonic() - began):.0f} of {seconds:g} s")
            meanwhile()
            return publisher.ended()

        wait_for(over, lambda: "the publisher to finish", patience=seconds + 30)
        self._drain()
        self.overruns = self._network.overruns() - overruns
        if any(process.ended() for process in self._subscribers.values()):
            raise Failure("a subscriber ended before the experiment did")
        return {topic["name"]: topic["events"] for topic in json.loads(publisher.output.read_text())["topics"]}

    def _drain(self) -> None:
        """Waits until no queue holds an event: neither the link's, nor the gateway's, which only arrivals reveal."""
        printed = -1
        while True:
            before, printed = printed, sum(p.output.stat().st_size for p in self._subscribers.values())
            if printed == before and self._network.backlog() == 0:
                return
            self._progress.tick("waiting for the queues to empty")
            time.sleep(0.4)

    def events(self, since: float) -> list[Event]:
        """Returns the deliveries of what was published after a time."""
        events = []
        for subscriber, process in self._subscribers.items():
            for line in process.output.read_text().splitlines():
                if not line.startswith("{"):
                    continue
                event = json.loads(line)
                event.update(event.pop("event", {}))
                sent = int(event["payload"].split()[1])
                if sent / 1e9 >= since:
                    events.append(Event(subscriber, event["topic"], len(event["payload"]), sent / 1e9,
                                        (event["unix_ns"] - sent) / 1e9))
        return events

    def stop(self) -> None:
        # The subscribers go first, while there is a coordinator to take their leave of.
        for group in (self._processes[1:], self._processes[:1]):
            for process in group:
                process.stop()
            for process in group:
                process.reap()
        shutil.rmtree(self._directory)


def _get(path: str) -> Json:
    try:
        with _DIRECT.open(_API + path, timeout=10) as response:
            document: Json = json.load(response)
    except OSError as error:
        raise Failure(f"GET {path}: {error}") from error
    return document


@contextmanager
def running(programs: Programs, scenario: Json, variant: scenarios.Variant, adaptive: bool,
            progress: Progress) -> Iterator[System]:
    """Yields a started system on a network of its own. With adaptive, it measures traffic and infers the link."""
    progress.say("starting")
    with Network(programs, scenario) as network:
        system = System(programs, network, scenario, variant, progress)
        try:
            system.start(adaptive)
            network.add_noise()
            yield system
        finally:
            system.stop()
            progress.finish()
