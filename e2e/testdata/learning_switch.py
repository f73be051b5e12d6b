"""A site's own controller: an os-ken learning switch that takes the master role.

On SIGUSR1 it wipes every rule, group and meter, as many controllers do when they start.
"""
import signal

from os_ken.base import app_manager
from os_ken.controller import ofp_event as events
from os_ken.controller.handler import CONFIG_DISPATCHER, MAIN_DISPATCHER, set_ev_cls
from os_ken.lib import hub
from os_ken.lib.packet import ethernet, packet
from os_ken.ofproto import ofproto_v1_3 as of
from os_ken.ofproto import ofproto_v1_3_parser as messages

COOKIE = 0x517E


def say(*words):
    print(*words, flush=True)


class LearningSwitch(app_manager.OSKenApp):
    OFP_VERSIONS = [of.OFP_VERSION]

    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.ports = {}
        self.wipe_wanted = False
        signal.signal(signal.SIGUSR1, lambda *_: setattr(self, "wipe_wanted", True))

    @set_ev_cls(events.EventOFPSwitchFeatures, CONFIG_DISPATCHER)
    def connected(self, event):
        switch = event.msg.datapath
        switch.send_msg(messages.OFPRoleRequest(switch, of.OFPCR_ROLE_MASTER, 1))
        self.wipe(switch)
        hub.spawn(self.wipe_when_asked, switch)

    def wipe_when_asked(self, switch):
        while True:
            hub.sleep(0.01)
            if self.wipe_wanted:
                self.wipe_wanted = False
                self.wipe(switch)

    def wipe(self, switch):
        switch.send_msg(messages.OFPFlowMod(
            switch, table_id=of.OFPTT_ALL, command=of.OFPFC_DELETE, out_port=of.OFPP_ANY, out_group=of.OFPG_ANY))
        switch.send_msg(messages.OFPGroupMod(switch, of.OFPGC_DELETE, group_id=of.OFPG_ALL))
        switch.send_msg(messages.OFPMeterMod(switch, of.OFPMC_DELETE, meter_id=of.OFPM_ALL))
        self.install(switch, 0, messages.OFPActionOutput(of.OFPP_CONTROLLER, of.OFPCML_NO_BUFFER))
        switch.send_barrier()

    def install(self, switch, priority, action, **match):
        switch.send_msg(messages.OFPFlowMod(
            switch, cookie=COOKIE, priority=priority, match=messages.OFPMatch(**match), flags=of.OFPFF_SEND_FLOW_REM,
            instructions=[messages.OFPInstructionActions(of.OFPIT_APPLY_ACTIONS, [action])]))

    @set_ev_cls(events.EventOFPPacketIn, MAIN_DISPATCHER)
    def learn(self, event):
        switch, came_from = event.msg.datapath, event.msg.match["in_port"]
        frame = packet.Packet(event.msg.data).get_protocol(ethernet.ethernet)
        self.ports[frame.src] = came_from
        output = messages.OFPActionOutput(self.ports.get(frame.dst, of.OFPP_FLOOD))
        if frame.dst in self.ports:
            self.install(switch, 1, output, eth_src=frame.src, eth_dst=frame.dst)
        switch.send_msg(messages.OFPPacketOut(switch, of.OFP_NO_BUFFER, came_from, [output], event.msg.data))

    @set_ev_cls(events.EventOFPBarrierReply, [CONFIG_DISPATCHER, MAIN_DISPATCHER])
    def wiped(self, _):
        say("wiped")

    @set_ev_cls([events.EventOFPErrorMsg, events.EventOFPFlowRemoved], [CONFIG_DISPATCHER, MAIN_DISPATCHER])
    def complain(self, event):
        say("disturbed", event.msg)
