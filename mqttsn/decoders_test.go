package mqttsn_test

import (
	"encoding/hex"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/testenv"
	sn "github.com/priodex/priodex/mqttsn"
)

// specimen is one packet in our terms, in scapy's and in tshark's.
type specimen struct {
	packet sn.Packet
	node   string // if it is to be wrapped for a forwarder
	scapy  string
	tshark string // it shows the DUP, QoS and retain flags of PUBLISH only
}

func specimens() []specimen {
	list := []specimen{
		{packet: sn.Packet{Type: sn.Advertise, GatewayID: 7, Duration: 900},
			scapy: "MQTTSNAdvertise(gw_id=7, duration=900)", tshark: "gw.id=7 adv.interv=900"},
		{packet: sn.Packet{Type: sn.SearchGW, Radius: 2}, scapy: "MQTTSNSearchGW(radius=2)", tshark: "radius=2"},
		{packet: sn.Packet{Type: sn.GWInfo, GatewayID: 7, Data: []byte("addr")},
			scapy: "MQTTSNGwInfo(gw_id=7, gw_addr='addr')", tshark: "gw.id=7 gw.addr=addr"},
		{packet: sn.Packet{Type: sn.Connect, Flags: sn.Flags{Will: true}, Duration: 300, ClientID: "pump"},
			scapy: "MQTTSNConnect(will=1, duration=300, client_id='pump')", tshark: "will=1 clean.session=0 protocol.id=1 keep.alive=300 client.id=pump"},
		{packet: sn.Packet{Type: sn.Connect, Flags: sn.Flags{CleanSession: true}, ClientID: "p"},
			scapy: "MQTTSNConnect(cleansess=1, client_id='p')", tshark: "will=0 clean.session=1"},
		{packet: sn.Packet{Type: sn.ConnAck, Code: sn.Congestion}, scapy: "MQTTSNConnack(return_code=REJ_CONJ)", tshark: "return.code=1"},
		{packet: sn.Packet{Type: sn.WillTopicReq}, scapy: "MQTTSNWillTopicReq()"},
		{packet: sn.Packet{Type: sn.WillTopic, Flags: sn.Flags{QoS: 1, Retain: true}, Topic: "a/b"},
			scapy: "MQTTSNWillTopic(qos=1, retain=1, will_topic='a/b')", tshark: "will.topic=a/b"},
		{packet: sn.Packet{Type: sn.WillMsgReq}, scapy: "MQTTSNWillMsgReq()"},
		{packet: sn.Packet{Type: sn.WillMsg, Data: []byte("bye")}, scapy: "MQTTSNWillMsg(will_msg='bye')", tshark: "will.msg=bye"},
		{packet: sn.Packet{Type: sn.Register, TopicID: 258, MessageID: 772, Topic: "a/b"},
			scapy: "MQTTSNRegister(tid=258, mid=772, topic_name='a/b')", tshark: "topic.id=258 msg.id=772 topic=a/b"},
		{packet: sn.Packet{Type: sn.RegAck, TopicID: 258, MessageID: 772, Code: sn.NotSupported},
			scapy: "MQTTSNRegack(tid=258, mid=772, return_code=REJ_NOTSUP)", tshark: "topic.id=258 msg.id=772 return.code=3"},
		{packet: sn.Packet{Type: sn.Publish, Flags: sn.Flags{Dup: true, QoS: 2}, TopicID: 258, MessageID: 772, Data: []byte("hi")},
			scapy: "MQTTSNPublish(dup=1, qos=2, tid=258, mid=772, data='hi')", tshark: "dup=1 qos=2 retain=0 topic.id.type=0 topic.id=258 msg.id=772 pub.msg=hi"},
		{packet: sn.Packet{Type: sn.Publish, Flags: sn.Flags{QoS: -1, Retain: true, TopicKind: sn.Predefined}, TopicID: 9, Data: []byte("hi")},
			scapy: "MQTTSNPublish(qos=QOS_NEG1, retain=1, tid_type=TID_PREDEF, tid=9, data='hi')", tshark: "dup=0 qos=3 retain=1 topic.id.type=1 topic.id=9"},
		{packet: sn.Packet{Type: sn.Publish, Flags: sn.Flags{TopicKind: sn.Short}, TopicID: 0x6162, Data: []byte("hi")}, node: "\x01\x02",
			scapy:  "MQTTSNEncaps(radius=1, w_node_id=b'\\1\\2')/MQTTSN()/MQTTSNPublish(tid_type=TID_SHORT, tid=0x6162, data='hi')",
			tshark: "control.info=1 wireless.node.id=258 topic.id.type=2 pub.msg=hi"},
		{packet: sn.Packet{Type: sn.PubAck, TopicID: 258, MessageID: 772, Code: sn.InvalidTopicID},
			scapy: "MQTTSNPuback(tid=258, mid=772, return_code=REJ_TID)", tshark: "topic.id=258 msg.id=772 return.code=2"},
		{packet: sn.Packet{Type: sn.PubComp, MessageID: 772}, scapy: "MQTTSNPubcomp(mid=772)", tshark: "msg.id=772"},
		{packet: sn.Packet{Type: sn.PubRec, MessageID: 772}, scapy: "MQTTSNPubrec(mid=772)", tshark: "msg.id=772"},
		{packet: sn.Packet{Type: sn.PubRel, MessageID: 772}, scapy: "MQTTSNPubrel(mid=772)", tshark: "msg.id=772"},
		{packet: sn.Packet{Type: sn.Subscribe, Flags: sn.Flags{Dup: true, QoS: 1}, MessageID: 772, Topic: "a/#"},
			scapy: "MQTTSNSubscribe(dup=1, qos=1, mid=772, topic_name='a/#')", tshark: "msg.id=772 topic.name.or.id=a/#"},
		{packet: sn.Packet{Type: sn.Subscribe, Flags: sn.Flags{TopicKind: sn.Short}, MessageID: 772, TopicID: 0x6162},
			scapy: "MQTTSNSubscribe(tid_type=TID_SHORT, mid=772, short_topic='ab')", tshark: "topic.id.type=2 topic.name.or.id=ab"},
		{packet: sn.Packet{Type: sn.SubAck, Flags: sn.Flags{QoS: 2}, TopicID: 258, MessageID: 772},
			scapy: "MQTTSNSuback(qos=2, tid=258, mid=772)", tshark: "topic.id=258 msg.id=772 return.code=0"},
		{packet: sn.Packet{Type: sn.Unsubscribe, MessageID: 772, Topic: "a/#"},
			scapy: "MQTTSNUnsubscribe(mid=772, topic_name='a/#')", tshark: "msg.id=772 topic.name.or.id=a/#"},
		{packet: sn.Packet{Type: sn.Unsubscribe, Flags: sn.Flags{TopicKind: sn.Predefined}, MessageID: 772, TopicID: 258},
			scapy: "MQTTSNUnsubscribe(tid_type=TID_PREDEF, mid=772, tid=258)", tshark: "topic.id.type=1 msg.id=772"},
		{packet: sn.Packet{Type: sn.UnsubAck, MessageID: 772}, scapy: "MQTTSNUnsuback(mid=772)", tshark: "msg.id=772"},
		{packet: sn.Packet{Type: sn.PingReq}, scapy: "MQTTSNPingReq()"},
		{packet: sn.Packet{Type: sn.PingReq, ClientID: "pump"}, scapy: "MQTTSNPingReq(client_id='pump')", tshark: "client.id=pump"},
		{packet: sn.Packet{Type: sn.PingResp}, scapy: "MQTTSNPingResp()"},
		// Given its DISCONNECT layer, scapy writes a duration even where the length leaves it out.
		{packet: sn.Packet{Type: sn.Disconnect}, scapy: "MQTTSN(len=2, type=DISCONNECT)"},
		{packet: sn.Packet{Type: sn.Disconnect, Duration: 600}, scapy: "MQTTSNDisconnect(duration=600)", tshark: "sleep.timer=600"},
		{packet: sn.Packet{Type: sn.WillTopicUpd, Flags: sn.Flags{QoS: 2}, Topic: "a/b"},
			scapy: "MQTTSNWillTopicUpd(qos=2, will_topic='a/b')", tshark: "will.topic=a/b"},
		{packet: sn.Packet{Type: sn.WillTopicResp, Code: sn.NotSupported}, scapy: "MQTTSNWillTopicResp(return_code=3)", tshark: "return.code=3"},
		{packet: sn.Packet{Type: sn.WillMsgUpd, Data: []byte("bye")}, scapy: "MQTTSNWillMsgUpd(will_msg='bye')", tshark: "will.msg=bye"},
		{packet: sn.Packet{Type: sn.WillMsgResp, Code: sn.Congestion}, scapy: "MQTTSNWillMsgResp(return_code=1)", tshark: "return.code=1"},
	}
	// The longest packet with a one-byte length, the shortest with three, and a long one.
	for size, length := range map[int]int{248: 255, 249: 258, 60000: 60009} {
		list = append(list, specimen{
			packet: sn.Packet{Type: sn.Publish, TopicID: 258, Data: []byte(strings.Repeat("x", size))},
			scapy:  fmt.Sprintf("MQTTSNPublish(tid=258, data='x'*%d)", size), tshark: fmt.Sprintf("msg.len=%d topic.id=258", length),
		})
	}
	return list
}

func (s specimen) encode(t *testing.T) (datagram []byte) {
	var err error
	if s.node != "" {
		datagram, err = sn.Envelope{Radius: 1, Node: []byte(s.node)}.AppendBinary(nil)
		require.NoError(t, err)
	}
	datagram, err = s.packet.AppendBinary(datagram)
	require.NoError(t, err)
	return datagram
}

func TestSpecimensCoverEveryType(t *testing.T) {
	covered := map[sn.Type]bool{}
	for _, s := range specimens() {
		covered[s.packet.Type] = true
	}
	for number := range 256 {
		kind := sn.Type(number)
		assert.Equal(t, !strings.HasPrefix(kind.String(), "reserved"), covered[kind], kind)
	}
}

func TestScapyAgrees(t *testing.T) {
	t.Parallel()
	testenv.NeedPython(t, "scapy")
	list, program := specimens(), "from scapy.contrib.mqttsn import *\n"
	for _, s := range list {
		program += fmt.Sprintf("p = %s\nprint(bytes(p if type(p) is MQTTSN else MQTTSN()/p).hex())\n", s.scapy)
	}
	lines := strings.Fields(testenv.Run(t, testenv.Python, "-c", program))
	require.Len(t, lines, len(list))
	for i, s := range list {
		assert.Equal(t, lines[i], hex.EncodeToString(s.encode(t)), s.scapy)
		theirs, err := hex.DecodeString(lines[i])
		require.NoError(t, err)
		envelope, inner, err := sn.Unwrap(theirs)
		require.NoError(t, err)
		decoded, err := sn.Decode(inner)
		require.NoError(t, err)
		assert.Equal(t, s.packet, decoded, s.scapy)
		assert.Equal(t, s.node, string(envelope.Node))
	}
}

func TestTsharkAgrees(t *testing.T) {
	t.Parallel()
	testenv.Need(t, "tshark", "text2pcap")
	list, dump := specimens(), ""
	args := []string{"-n", "-d", "udp.port==1884,mqttsn", "-T", "json", "-e", "_ws.malformed"}
	for _, s := range list {
		dump += fmt.Sprintf("0000 % x\n", s.encode(t))
		for field := range strings.FieldsSeq(s.tshark) {
			name, _, _ := strings.Cut(field, "=")
			if name = "mqttsn." + name; !slices.Contains(args, name) {
				args = append(args, "-e", name)
			}
		}
	}
	text, capture := filepath.Join(t.TempDir(), "packets.txt"), filepath.Join(t.TempDir(), "packets.pcap")
	require.NoError(t, os.WriteFile(text, []byte(dump), 0o600))
	testenv.Run(t, "text2pcap", "-u", "1884,1884", text, capture)
	var frames []struct {
		Source struct{ Layers map[string][]string } `json:"_source"`
	}
	require.NoError(t, json.Unmarshal([]byte(testenv.Run(t, "tshark", append(args, "-e", "mqttsn.msg.type", "-r", capture)...)), &frames))
	require.Len(t, frames, len(list))
	for i, s := range list {
		got := frames[i].Source.Layers
		assert.Empty(t, got["_ws.malformed"], s.scapy)
		for field := range strings.FieldsSeq(fmt.Sprintf("msg.type=%d %s", uint8(s.packet.Type), s.tshark)) {
			name, want, _ := strings.Cut(field, "=")
			if values := got["mqttsn."+name]; assert.NotEmpty(t, values, "%s of %s", name, s.scapy) {
				assert.Equal(t, want, plain(values[len(values)-1]), "%s of %s", name, s.scapy)
			}
		}
	}
}

// plain writes numbers and truth values in decimal, as versions of tshark differ there.
func plain(value string) string {
	if n, err := strconv.ParseUint(value, 0, 16); err == nil {
		return fmt.Sprint(n)
	}
	return strings.NewReplacer("True", "1", "False", "0").Replace(value)
}
