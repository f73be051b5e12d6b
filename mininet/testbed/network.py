"""The emulated network.

    server ──── s1 ──── radio ══ narrow link ══ field0 ──── subscribers
             (OpenFlow) (router)                (router) ══ nested link ══ field1 ──── subscribers

The queues are one routed hop after the switch. On the switch's own port,
waiting packets would fill its one send buffer, and it would refuse all classes alike.
"""

import json
import re
from ipaddress import IPv4Network
from typing import Any

from mininet.log import setLogLevel
from mininet.net import Mininet
from mininet.node import Node, OVSSwitch

from . import Json, scenario as scenarios
from .programs import Programs, run
from .sandbox import SCRATCH, deepen_switch_ports

SERVER = "198.18.0.1"
SWITCH = {"dpid": "0000000000000001", "port": 2}
SWITCH_SOCKET = f"unix:{SCRATCH}/s1.mgmt"
_RADIO = "198.18.0.2"
# The experiment itself reaches the server over a link of its own.
_CONSOLE, _CONSOLE_PEER = "198.18.1.1", "198.18.1.2"


class Network:
    """Builds the network on entry and takes it down on exit."""

    def __init__(self, programs: Programs, scenario: Json) -> None:
        self._programs, self._scenario = programs, scenario
        setLogLevel("error")
        Mininet.inited = True  # Mininet.init would raise limits of the whole machine
        OVSSwitch.setup()
        self._net = net = Mininet(controller=None, build=False)
        self.server, self._radio = (net.addHost(name, ip=None) for name in ("server", "radio"))
        self._fields = {link["name"]: net.addHost(f"field{i}", ip=None) for i, link in enumerate(scenario["links"])}
        self.subscribers = [net.addHost(f"sub{i}", ip=None) for i in range(len(scenario["subscribers"]))]
        self._console = Node("console", inNamespace=False)
        # The interfaces at the near and the far end of each link.
        self._ends: dict[str, tuple[Any, Any]] = {}

    def __enter__(self) -> "Network":
        net = self._net
        switch = net.addSwitch("s1", cls=OVSSwitch, datapath="user", failMode="standalone", dpid=SWITCH["dpid"])
        for pair in ((self.server, switch), (self._radio, switch), (self._console, self.server)):
            net.addLink(*pair)
        for link in self._scenario["links"]:
            wire = net.addLink(self._fields.get(link.get("parent"), self._radio), self._fields[link["name"]])
            self._ends[link["name"]] = wire.intf1, wire.intf2
        ports = [net.addLink(host, self._fields[s["link"]]).intf2
                 for host, s in zip(self.subscribers, self._scenario["subscribers"])]
        net.start()
        deepen_switch_ports()
        _ip(self._console, f"address add {_CONSOLE}/24 dev console-eth0", f"route add {SERVER} via {_CONSOLE_PEER}")
        _ip(self.server, f"address add {SERVER}/24 dev server-eth0", f"address add {_CONSOLE_PEER}/24 dev server-eth1",
            f"route add default via {_RADIO}")
        _ip(self._radio, f"address add {_RADIO}/24 dev radio-eth0")
        # The userspace datapath forwards packets as they are, so they must be whole and checksummed.
        for host in (self.server, self._radio):
            run("ethtool", "-K", f"{host.name}-eth0", "tx", "off", host=host)
        for host in (self._radio, *self._fields.values()):
            run("sysctl", "-q", "net.ipv4.ip_forward=1", host=host)
        self._address(ports)
        return self

    def _address(self, ports: list[Any]) -> None:
        names, subnets = list(self._fields), [IPv4Network(link["subnets"][0]) for link in self._scenario["links"]]
        for i, (name, field) in enumerate(self._fields.items()):
            near, far = self._ends[name]
            own = [(host, port) for host, port in zip(self.subscribers, ports) if port.node is field]
            _ip(near.node, f"address add 198.18.2.{4 * i + 1}/30 dev {near.name}")
            _ip(field, f"address add 198.18.2.{4 * i + 2}/30 dev {far.name}",
                f"route add default via 198.18.2.{4 * i + 1}",
                "link add name air up type bridge", f"address add {subnets[i][1]}/24 dev air",
                *(f"link set {port.name} master air" for _, port in own))
            for j, (host, _) in enumerate(own):
                _ip(host, f"address add {subnets[i][2 + j]}/24 dev {host.name}-eth0",
                    f"route add default via {subnets[i][1]}")
        for i, name in enumerate(names):
            for hop in scenarios.path(self._scenario, name):
                _ip(self._ends[hop["name"]][0].node,
                    f"route add {subnets[i]} via 198.18.2.{4 * names.index(hop['name']) + 2}")

    def __exit__(self, *_: object) -> None:
        self._net.stop()
        self._console.terminate()

    def narrow(self, share: float) -> None:
        """Gives each link its real queues, at a share of its bandwidth. Until then it is as fast as the others."""
        for link in self._scenario["links"]:
            self._queues("set", link, "--bandwidth", str(round(link["bandwidth"] * share)),
                         "--priorities", str(link["priorities"]), "--buffer", str(link["buffer"]))

    def widen(self) -> None:
        for link in self._scenario["links"]:
            self._queues("remove", link)

    def _queues(self, verb: str, link: Json, *flags: str) -> None:
        near, _ = self._ends[link["name"]]
        run(self._programs.coordinator, "queues", verb, near.name, *flags, host=near.node)

    def add_noise(self) -> None:
        """Starts losing packets at the far end of each link, after they have used its time."""
        for link in self._scenario["links"]:
            if link.get("loss"):
                _, far = self._ends[link["name"]]
                run("nft", "table ip noise { chain in { type filter hook prerouting priority 0; "
                    f'iifname "{far.name}" th sport {{ 1883, 1884 }} '
                    f"numgen random mod 10000 < {round(link['loss'] * 10000)} drop; }}; }}", host=far.node)

    def backlog(self) -> int:
        """Counts the packets that wait at the narrow links."""
        return sum(int(json.loads(run("tc", "-s", "-j", "qdisc", "show", "dev", near.name, host=near.node))[0]["qlen"])
                   for near, _ in self._ends.values())

    def overruns(self) -> int:
        """Counts the packets that the switch lost because the machine gave it no time to read them."""
        return sum(int(drops) for drops in re.findall(r",d(\d+)\)", run("ss", "--packet", "--all", "--memory")))


def _ip(host: Any, *commands: str) -> None:
    batch = SCRATCH / "ip.batch"
    batch.write_text("\n".join(("link set lo up", *commands, "")))
    run("ip", "-batch", str(batch), host=host)
