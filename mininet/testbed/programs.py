"""Finds, runs and watches the project's programs."""

import json
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from . import Failure, Json

PATIENCE = 60.0


class Programs:
    """The paths of the three binaries."""

    def __init__(self, directory: Path | None) -> None:
        built = Path(__file__).resolve().parents[2] / "bin"
        self._search = str(directory or f"{built}{os.pathsep}{os.environ['PATH']}")
        self.coordinator = self._find("coordinator")
        self.publisher = self._find("publisher")
        self.subscriber = self._find("subscriber")

    def _find(self, name: str) -> str:
        path = shutil.which(name, path=self._search)
        if path is None:
            raise Failure(f"cannot find {name}: run `go build -o bin/ ./cmd/...`, or name its directory with --bin")
        return os.path.abspath(path)

    def offline(self, command: str, scenario: Path, *flags: str) -> Json:
        """Runs `coordinator plan` or `coordinator simulate`."""
        document: Json = json.loads(run(self.coordinator, command, str(scenario), "--format", "json", *flags))
        return document


def run(*command: str, host: Any = None) -> str:
    """Runs a command to its end, on a Mininet host if one is given, and returns what it printed."""
    done = subprocess.run([*_enter(host), *command], capture_output=True, text=True, check=False)
    if done.returncode != 0:
        raise Failure(f"`{' '.join(command)}` failed: {done.stderr.strip()}")
    return done.stdout


def _enter(host: Any) -> list[str]:
    return [] if host is None else ["mnexec", "-a", str(host.pid)]


class Process:
    """A program on a Mininet host, with its output in files."""

    def __init__(self, host: Any, stem: Path, *command: str) -> None:
        self.name = stem.name
        self.output, self._log = stem.with_suffix(".out"), stem.with_suffix(".log")
        with self.output.open("w") as output, self._log.open("w") as log:
            self._popen = subprocess.Popen([*_enter(host), *command], stdin=subprocess.DEVNULL, stdout=output,
                                           stderr=log, start_new_session=True)

    def log(self) -> str:
        return self._log.read_text(errors="replace")

    def ended(self) -> bool:
        """Says whether the program is done, and raises if it failed."""
        status = self._popen.poll()
        if status:
            raise Failure(f"{self.name} ended with status {status}:\n{self.log()[-2000:]}")
        return status is not None

    def await_log(self, text: str) -> None:
        """Waits for a text, in either case, on standard error or standard output."""
        wait_for(lambda: self.ended() or text in (self.log() + self.output.read_text(errors="replace")).lower(),
                 lambda: f"{self.name} to log {text!r}:\n{self.log()[-2000:]}")

    def stop(self) -> None:
        self._popen.terminate()

    def reap(self) -> None:
        try:
            self._popen.wait(5)
        except subprocess.TimeoutExpired:
            self._popen.kill()
            self._popen.wait()


def wait_for(done: Callable[[], bool], what: Callable[[], str], patience: float = PATIENCE) -> None:
    deadline = time.monotonic() + patience
    while not done():
        if time.monotonic() > deadline:
            raise Failure(f"gave up waiting for {what()}")
        time.sleep(0.05)


class Progress:
    """Tells standard error what a run is doing: in place on a terminal, else a line now and then."""

    def __init__(self, title: str) -> None:
        self._title = title
        self._shown = 0.0

    def say(self, text: str) -> None:
        self._shown = time.monotonic()
        if sys.stderr.isatty():
            print(f"\r\x1b[K{self._title}: {text}", end="", file=sys.stderr, flush=True)
        else:
            print(f"{self._title}: {text}", file=sys.stderr, flush=True)

    def tick(self, text: str) -> None:
        if time.monotonic() - self._shown > (0.5 if sys.stderr.isatty() else 10):
            self.say(text)

    def finish(self) -> None:
        if sys.stderr.isatty():
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
