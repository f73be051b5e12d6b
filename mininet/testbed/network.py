"""The emulated network.

    server ──── s1 ──── radio ══ narrow link ══ field ──── subscribers
             (OpenFlow) (router, priority queues) (bridge)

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

from .programs import Programs, run
from .sandbox import SCRATCH

SERVER = "198.18.0.1"
FIELD = IPv4Network("198.19.0.0/16")
SWITCH = {"dpid": "0000000000000001", "port": 2}
SWITCH_SOCKET = f"unix:{SCRATCH}/s1.mgmt"
_RADIO = "198.18.0.2"
_NARROW = "radio-eth1"
# The experiment itself reaches the server over a link of its own.
_CONSOLE, _CONSOLE_PEER = "198.18.1.1", "198.18.1.2"


class Network:
    """Builds the network on entry and takes it down on exit."""

    def __init__(self, programs: Programs, subscribers: int, loss: float) -> None:
        self._programs, self._loss = programs, loss
        setLogLevel("error")
        Mininet.inited = True  # Mininet.init would raise limits of the whole machine
        OVSSwitch.setup()
        self._net = net = Mininet(controller=None, build=False)
        self.server, self._radio, self._field = (net.addHost(name, ip=None) for name in ("server", "radio", "field"))
        self.subscribers = [net.addHost(f"sub{i}", ip=None) for i in range(subscribers)]
        self._console = Node("console", inNamespace=False)

    def __enter__(self) -> "Network":
        net = self._net
        switch = net.addSwitch("s1", cls=OVSSwitch, datapath="user", failMode="standalone", dpid=SWITCH["dpid"])
        for pair in ((self.server, switch), (self._radio, switch), (self._radio, self._field),
                     (self._console, self.server)):
            net.addLink(*pair)
        ports = [net.addLink(host, self._field).intf2.name for host in self.subscribers]
        net.start()
        _ip(self._console, f"address add {_CONSOLE}/24 dev console-eth0", f"route add {SERVER} via {_CONSOLE_PEER}")
        _ip(self.server, f"address add {SERVER}/24 dev server-eth0", f"address add {_CONSOLE_PEER}/24 dev server-eth1",
            f"route add default via {_RADIO}")
        _ip(self._radio, f"address add {_RADIO}/24 dev radio-eth0",
            f"address add {FIELD[1]}/{FIELD.prefixlen} dev {_NARROW}")
        _ip(self._field, "link add name air up type bridge",
            *(f"link set {port} master air" for port in ("field-eth0", *ports)))
        run("sysctl", "-q", "net.ipv4.ip_forward=1", host=self._radio)
        # The userspace datapath forwards packets as they are, so they must be whole and checksummed.
        for host in (self.server, self._radio):
            run("ethtool", "-K", f"{host.name}-eth0", "tx", "off", host=host)
        for i, host in enumerate(self.subscribers):
            _ip(host, f"address add {FIELD[2 + i]}/{FIELD.prefixlen} dev {host.name}-eth0",
                f"route add default via {FIELD[1]}")
        return self

    def __exit__(self, *_: object) -> None:
        self._net.stop()
        self._console.terminate()

    def narrow(self, bandwidth: float, priorities: int, buffer: int) -> None:
        """Sets the real rate and queues of the narrow link, which until then is as fast as the others."""
        run(self._programs.coordinator, "queues", "set", _NARROW, "--bandwidth", str(round(bandwidth)),
            "--priorities", str(priorities), "--buffer", str(buffer), host=self._radio)

    def widen(self) -> None:
        run(self._programs.coordinator, "queues", "remove", _NARROW, host=self._radio)

    def add_noise(self) -> None:
        """Starts losing datagrams at the far end of the link, after they have used its time."""
        for host in self.subscribers if self._loss else ():
            run("nft", "table ip noise { chain in { type filter hook input priority 0; "
                f"meta l4proto udp numgen random mod 10000 < {round(self._loss * 10000)} drop; }}; }}", host=host)

    def backlog(self) -> int:
        """Counts the packets that wait at the narrow link."""
        disciplines = json.loads(run("tc", "-s", "-j", "qdisc", "show", "dev", _NARROW, host=self._radio))
        return max(int(discipline["qlen"]) for discipline in disciplines)

    def overruns(self) -> int:
        """Counts the packets that the switch lost because the machine gave it no time to read them."""
        return sum(int(drops) for drops in re.findall(r",d(\d+)\)", run("ss", "--packet", "--all", "--memory")))


def _ip(host: Any, *commands: str) -> None:
    batch = SCRATCH / "ip.batch"
    batch.write_text("\n".join(("link set lo up", *commands, "")))
    run("ip", "-batch", str(batch), host=host)
