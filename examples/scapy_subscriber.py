#!/usr/bin/python3
"""Print the events of one topic, with scapy's MQTT-SN codec alone.

A client needs nothing of priodex: it connects from the port that its
assignment names, and subscribes.
"""

import argparse
import socket

from scapy.contrib import mqttsn

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("topic")
parser.add_argument("--port", type=int, default=0, help="the flow's port")
parser.add_argument("--gateway", default="127.0.0.1:1884")
parser.add_argument("--count", type=int, default=1, help="events to wait for")
args = parser.parse_args()
host, port = args.gateway.rsplit(":", 1)

with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as flow:
    flow.bind(("", args.port))
    flow.connect((host, int(port)))
    for request in (
        mqttsn.MQTTSNConnect(client_id="scapy", cleansess=1, duration=600),
        mqttsn.MQTTSNSubscribe(mid=1, topic_name=args.topic),
    ):
        flow.send(bytes(mqttsn.MQTTSN() / request))
        if code := mqttsn.MQTTSN(flow.recv(65535)).return_code:
            raise SystemExit(f"{request.name} was refused with code {code}")
    print("subscribed", flush=True)
    for _ in range(args.count):
        print(mqttsn.MQTTSN(flow.recv(65535)).data, flush=True)
    flow.send(bytes(mqttsn.MQTTSN() / mqttsn.MQTTSNDisconnect()))
