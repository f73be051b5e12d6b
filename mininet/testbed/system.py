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
from .network import FIELD, SERVER, SWITCH, SWITCH_SOCKET, Network
from .programs import Process, Programs, Progress, wait_for
from .sandbox import SCRATCH

_API = f"http://{SERVER}:8080"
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

    def __init__(self, programs: Programs, network: Network, scenario: Json, progress: Progress) -> None:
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

    def start(self, mode: str, adaptive: bool) -> None:
        """Starts the service and the subscribers, and waits until their plan is enforced."""
        link: Json = {**self._scenario["links"][0], "subnets": [str(FIELD)]}
        if adaptive:
            link.update(infer=True, loss=0)
        enforcement: Json = {"mode": mode}
        if mode == "openflow":
            link["switch"] = SWITCH
            enforcement.update(listen="off", dial=[SWITCH_SOCKET])
        config = scenarios.save({"links": [link], "topics": self._scenario["topics"], "enforcement": enforcement,
                                 "policy": {**self._scenario["policy"], "measure": adaptive}}, "service")
        self._start(self._network.server, "coordinator", self._programs.coordinator, "serve", "--config", str(config),
                    "--data", str(self._directory / "data"), "--http", f"{SERVER}:8080", "--mqttsn", f"{SERVER}:1884",
                    "--allow-anonymous").await_log("serving")
        for host, subscriber in zip(self._network.subscribers, self._scenario["subscribers"]):
            self._subscribers[subscriber["id"]] = self._start(
                host, host.name, self._programs.subscriber, "--coordinator", _API, f"--id={subscriber['id']}",
                "--scenario", self._file, "--format", "json")
        for joined, process in enumerate(self._subscribers.values()):
            self._progress.tick(f"{joined} of {len(self._subscribers)} subscribers have joined")
            process.await_log("subscribed")
        last = urllib.parse.quote(self._scenario["subscribers"][-1]["id"], safe="")
        wait_for(lambda: bool(_get(f"/v1/intents/{last}")["enforcement"] == "enforced"),
                 lambda: f"the plan to be enforced: {_get(f'/v1/intents/{last}').get('detail')}")

    def plan(self) -> Json:
        return _get("/v1/plan")

    def narrow(self, share: float = 1) -> None:
        """Gives the real link a share of the scenario's bandwidth, and tells the coordinator nothing."""
        link = self._scenario["links"][0]
        self._network.narrow(link["bandwidth"] * share, link["priorities"], link["buffer"])

    def widen(self) -> None:
        self._network.widen()

    def publish(self, seconds: float, seed: int, meanwhile: Callable[[], None] = lambda: None) -> dict[str, int]:
        """Publishes the scenario's traffic, waits for the last of it, and returns each topic's count of events."""
        publisher = self._start(self._network.server, "publisher", self._programs.publisher, "--scenario", self._file,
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
                event = json.loads(line)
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
def running(programs: Programs, scenario: Json, mode: str, adaptive: bool, progress: Progress) -> Iterator[System]:
    """Yields a started system on a network of its own. With adaptive, it measures traffic and infers the link."""
    progress.say("starting")
    with Network(programs, len(scenario["subscribers"]), scenario["links"][0].get("loss", 0)) as network:
        system = System(programs, network, scenario, progress)
        try:
            system.start(mode, adaptive)
            network.add_noise()
            yield system
        finally:
            system.stop()
            progress.finish()
