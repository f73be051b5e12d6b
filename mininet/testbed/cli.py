"""The command line."""

import argparse
import math
import os
import sys
from pathlib import Path

from . import Failure, sandbox
from .programs import Programs

_MODES = ("openflow", "gateway")


def _positive(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"{text} is not a number above 0")
    return float(text)


def _count(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text} is not a count above 0")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    common = argparse.ArgumentParser(add_help=False)
    add = common.add_argument
    add("scenario", type=Path, help="a YAML or JSON file with links, topics and subscribers")
    add("--bandwidth", help="the first link's bandwidth, such as 1mbit; other links and rates follow")
    add("--loss", type=float, help="the share of events that the radio loses")
    add("--independent", action="store_true", help="give each subscriber its own topics, as the model assumes")
    add("--keep-awake", action="store_true",
        help="keep the processors from sleeping, so that the link's timers are on time on a virtual machine")
    add("--seed", type=_count, default=1, help="of the publisher and the simulator (default: 1)")
    add("--out", type=Path, default=Path("results"), metavar="DIR", help="for JSON, CSV and plots (default: results)")
    add("--bin", type=Path, metavar="DIR", help="of the programs (default: the checkout's bin, then PATH)")

    parser = argparse.ArgumentParser(description="Runs a scenario with the real programs on an emulated network.")
    commands = parser.add_subparsers(dest="command", required=True)
    add = commands.add_parser("run", parents=[common],
                              help="compare model, simulator and network, for every mix of the values").add_argument
    add("--mode", nargs="+", choices=_MODES, default=["openflow"], help="who enforces the plan (default: openflow)")
    add("--load", nargs="+", type=_positive, default=[None], help="offered loads, met by scaling every rate")
    add("--subscribers", nargs="+", type=_count, default=[None], metavar="N",
        help="numbers of subscribers; the bandwidth grows in proportion")
    add("--transport", nargs="+", choices=("mqttsn", "mqtt"), default=["mqttsn"],
        help="of the subscribers; mqtt is mosquitto_sub (default: mqttsn)")
    add("--trace", type=Path, metavar="CSV", help="play this in place of the file's topics")
    add("--baseline", action="store_true", help="repeat each run with no plan")
    add("--seconds", type=_positive, default=30, help="of traffic in each run (default: 30)")

    add = commands.add_parser("capacity", parents=[common],
                              help="narrow the link unannounced, with inference on, and widen it again").add_argument
    add("--mode", choices=_MODES, default="openflow", help="who enforces the plan (default: openflow)")
    add("--load", type=_positive, help="the offered load, met by scaling every rate")
    add("--subscribers", type=_count, metavar="N", help="the number of subscribers")
    add("--share", type=_positive, default=0.5, help="of the bandwidth that remains (default: 0.5)")
    add("--phases", nargs=3, type=_positive, default=[10, 35, 35], metavar=("BEFORE", "NARROW", "AFTER"),
        help="seconds of each (default: 10 35 35)")
    return parser


def _make_directory(directory: Path) -> None:
    """Makes the output directory so that, under sudo, the user can remove what is in it."""
    new = [path for path in (directory, *directory.parents) if not path.exists()]
    directory.mkdir(parents=True, exist_ok=True)
    for path in new if "SUDO_UID" in os.environ else ():
        os.chown(path, int(os.environ["SUDO_UID"]), int(os.environ["SUDO_GID"]))


def main() -> int:
    arguments = _parser().parse_args()
    try:
        if not sandbox.inside():
            return sandbox.rerun()
        # Imported only now, once it is known that Mininet and matplotlib are installed.
        from . import commands

        programs = Programs(arguments.bin)
        _make_directory(arguments.out)
        sandbox.furnish()
        if arguments.keep_awake:
            sandbox.keep_awake()
        {"run": commands.run, "capacity": commands.follow_capacity}[arguments.command](programs, arguments)
        print(f"Results are in {arguments.out}", file=sys.stderr)
        return 0
    except (Failure, OSError) as error:
        print(f"experiment: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
