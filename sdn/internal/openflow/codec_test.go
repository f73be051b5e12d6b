package openflow

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/testenv"
)

var noise = regexp.MustCompile(` \(xid=0x[0-9a-f]+\)`)

func tidy(text string) string {
	return strings.Join(strings.Fields(noise.ReplaceAllString(text, "")), " ")
}

func writeFile(t *testing.T, data []byte) string {
	path := filepath.Join(t.TempDir(), "input")
	require.NoError(t, os.WriteFile(path, data, 0o600))
	return path
}

// decoded returns what Open vSwitch's decoder makes of messages.
func decoded(t *testing.T, messages ...Message) string {
	var b []byte
	for _, m := range messages {
		b = appendMessage(b, 7, m)
	}
	return testenv.Run(t, "ovs-ofctl", "ofp-parse", writeFile(t, b))
}

func TestOpenVSwitchDecodesEveryMessage(t *testing.T) {
	testenv.Need(t, "ovs-ofctl")
	rule := Rule{RuleKey{3, 9, UDP(netip.MustParsePrefix("10.0.0.1/32"), 1884, 8888)}, 0xabc, UseMeter(5) + Apply(ToGroup(1)) + GotoTable(4)}
	group := Group{1, Select, Bucket(90, SetQueue(2)+Output(3)) + Bucket(10, "")}
	const bundle = "bundle_id=0x1 flags=atomic ordered"
	control := func(kind string) string {
		return "ONFT_BUNDLE_CONTROL (OF1.3): bundle_id=0x1 type=" + kind + "_REQUEST flags=atomic ordered"
	}
	for _, c := range []struct {
		message Message
		want    string
	}{
		{hello, "OFPT_HELLO (OF1.3): version bitmap: 0x04"},
		{helloFailed, "OFPT_ERROR (OF1.3): OFPHFC_INCOMPATIBLE OpenFlow 1.3 is required"},
		{featuresRequest, "OFPT_FEATURES_REQUEST (OF1.3):"},
		{echoRequest, "OFPT_ECHO_REQUEST (OF1.3): 0 bytes of payload"},
		{echoReply(nil), "OFPT_ECHO_REPLY (OF1.3): 0 bytes of payload"},
		{barrier, "OFPT_BARRIER_REQUEST (OF1.3):"},
		{noEvents, "OFPT_SET_ASYNC (OF1.3): primary: PACKET_IN: (off) PORT_STATUS: (off) FLOW_REMOVED: (off) ROLE_STATUS: (off) " +
			"TABLE_STATUS: (off) REQUESTFORWARD: (off) secondary: PACKET_IN: (off) PORT_STATUS: (off) FLOW_REMOVED: (off) " +
			"ROLE_STATUS: (off) TABLE_STATUS: (off) REQUESTFORWARD: (off)"},
		{descriptionRequest, "OFPST_DESC request (OF1.3):"},
		{tablesRequest, "OFPST_TABLE request (OF1.3):"},
		{groupsRequest, "OFPST_GROUP_DESC request (OF1.3): group_id=ALL"},
		{groupFeaturesRequest, "OFPST_GROUP_FEATURES request (OF1.3):"},
		{metersRequest, "OFPST_METER_CONFIG request (OF1.3): meter=all"},
		{meterFeaturesRequest, "OFPST_METER_FEATURES request (OF1.3):"},
		{Filter{Table: 7, Match: Register(13, 0, 1)}.request(), "OFPST_FLOW request (OF1.3): table=7 reg13=0/0x1"},
		{RuleMod{Rule: rule}, "OFPT_FLOW_MOD (OF1.3): ADD table:3 priority=9,udp,nw_dst=10.0.0.1,tp_src=1884,tp_dst=8888 " +
			"cookie:0xabc actions=meter:5,group:1,goto_table:4"},
		{RuleMod{Command: Delete, Rule: rule}, "OFPT_FLOW_MOD (OF1.3): DEL_STRICT table:3 " +
			"priority=9,udp,nw_dst=10.0.0.1,tp_src=1884,tp_dst=8888 cookie:0xabc/0xffffffffffffffff actions=drop"},
		{RuleMod{Rule: Rule{RuleKey: RuleKey{Match: Metadata(5, 5)}}, Exclusive: true},
			"OFPT_FLOW_MOD (OF1.3): ADD priority=0,metadata=0x5/0x5 check_overlap actions=drop"},
		{GroupMod{Add, group}, "OFPT_GROUP_MOD (OF1.3): ADD group_id=1,type=select," +
			"bucket=weight:90,actions=set_queue:2,output:3,bucket=weight:10,actions=drop"},
		{GroupMod{Modify, Group{2, Indirect, Bucket(0, SetDSCP(46)+Restart())}},
			"OFPT_GROUP_MOD (OF1.3): MOD group_id=2,type=indirect,bucket=actions=set_field:46->ip_dscp,TABLE"},
		{GroupMod{Delete, group}, "OFPT_GROUP_MOD (OF1.3): DEL group_id=1,type=all"},
		{MeterMod{Add, Meter{5, Kilobits, 30, 13}}, "OFPT_METER_MOD (OF1.3): ADD meter=5 kbps burst bands= type=drop rate=30 burst_size=13"},
		{MeterMod{Modify, Meter{5, Packets, 9, 4}}, "OFPT_METER_MOD (OF1.3): MOD meter=5 pktps burst bands= type=drop rate=9 burst_size=4"},
		{MeterMod{Delete, Meter{5, Packets, 9, 4}}, "OFPT_METER_MOD (OF1.3): DEL meter=5 bands="},
		{bundleOpen, control("OPEN")},
		{bundleCommit, control("COMMIT")},
		{bundleDiscard, control("DISCARD")},
		{bundled{GroupMod{Delete, group}}, "ONFT_BUNDLE_ADD_MESSAGE (OF1.3): " + bundle + " OFPT_GROUP_MOD (OF1.3): DEL group_id=1,type=all"},
	} {
		assert.Equal(t, c.want, tidy(decoded(t, c.message)), "%v", c.message)
	}
}

func randomRule(r *rand.Rand) Rule {
	var raw [16]byte
	for i := range raw {
		raw[i] = byte(r.Uint32())
	}
	address := netip.AddrFrom16(raw)
	if r.IntN(2) == 0 {
		address = netip.AddrFrom4([4]byte(raw[:4]))
	}
	port := func() uint16 { return uint16(r.IntN(2) * r.IntN(1<<16)) }
	register, mask := uint8(r.IntN(registers)), r.Uint32()>>1|1
	to := netip.PrefixFrom(address, min(r.IntN(2*address.BitLen()), address.BitLen()))
	match := []Match{UDP(to, port(), port()), TCP(to, port(), port()), InPort(1+r.Uint32N(1000)) + IP(to), IP(to) + Fragment()}[r.IntN(4)]
	if r.IntN(2) == 0 {
		match = Metadata(uint64(mask), uint64(mask)) + match + Register(register, r.Uint32()&mask, mask)
	}
	choices := []Actions{
		Output(1 + r.Uint32N(1000)), SetQueue(r.Uint32N(8)), ToGroup(r.Uint32N(1 << 30)), SetDSCP(uint8(r.IntN(64))),
		Load(register, uint8(r.IntN(20)), 10, r.Uint32N(1<<10)), CopyDSCP(register), Restart(),
	}
	var instructions Instructions
	for _, next := range []Instructions{UseMeter(1 + r.Uint32N(1<<20)), Apply(choices[r.IntN(7)] + choices[r.IntN(7)]), GotoTable(201)} {
		if r.IntN(3) > 0 {
			instructions += next
		}
	}
	return Rule{RuleKey{uint8(r.IntN(200)), uint16(r.Uint32()), match}, r.Uint64(), instructions}
}

// Our bytes through Open vSwitch's decoder, and our text through its parser, must give the same rule.
func TestTextAndBytesMeanTheSame(t *testing.T) {
	testenv.Need(t, "ovs-ofctl")
	random := rand.New(rand.NewPCG(1, 2))
	var messages []Message
	var text []byte
	for range 500 {
		mod := RuleMod{Rule: randomRule(random), Exclusive: random.IntN(9) == 0}
		messages = append(messages, mod)
		text = fmt.Appendln(text, strings.TrimPrefix(mod.String(), "flow add "))
	}
	parsed := strings.Split(testenv.Run(t, "ovs-ofctl", "-O", "OpenFlow13", "parse-flows", writeFile(t, text)), "OFPT_FLOW_MOD")
	ours := strings.Split(decoded(t, messages...), "OFPT_FLOW_MOD")
	require.Len(t, parsed, len(messages)+1)
	require.Len(t, ours, len(messages)+1)
	for i, m := range messages {
		require.Equal(t, tidy(parsed[i+1]), tidy(ours[i+1]), "%v", m)
	}
}

func TestErrorNamesAreOpenVSwitchs(t *testing.T) {
	testenv.Need(t, "ovs-ofctl")
	var names []string
	var messages []Message
	for kind, line := range errorNames {
		for code := range len(strings.Fields(line)) - 1 {
			// Open vSwitch keeps the names that OpenFlow 1.0 gave these.
			names = append(names, strings.NewReplacer(
				"BRC_BAD_MULTIPART", "BRC_BAD_STAT", "BRC_BAD_EXP_TYPE", "BRC_BAD_SUBTYPE", "BAC_BAD_EXP_TYPE", "BAC_BAD_VENDOR_TYPE",
				"BRC_BAD_EXPERIMENTER", "BRC_BAD_VENDOR", "BAC_BAD_EXPERIMENTER", "BAC_BAD_VENDOR", "IS_SLAVE", "IS_SECONDARY",
			).Replace((&Refusal{Type: uint16(kind), Code: uint16(code)}).name()))
			messages = append(messages, plain{typ: typeError, body: []byte{0, byte(kind), 0, byte(code)}})
		}
	}
	assert.Equal(t, names, regexp.MustCompile(`OFP[A-Z]+C_\w+`).FindAllString(decoded(t, messages...), -1))
	assert.EqualError(t, &Refusal{Request: bundleCommit, Type: 0xffff, Code: 2303},
		"OpenFlow error type 65535, code 2303 in answer to: request to commit a bundle")
}

func TestMatchesAreReadInOneOrder(t *testing.T) {
	client := netip.MustParseAddrPort("[2001:db8::1]:7")
	udp, register := UDP(netip.PrefixFrom(client.Addr(), 128), 0, client.Port()), Register(1, 2, 3)
	match, rest, err := cutMatch(append(appendMatch(nil, register+udp+Metadata(4, 4)), 9))
	require.NoError(t, err)
	assert.Equal(t, Metadata(4, 4)+udp+register, match)
	assert.Equal(t, []byte{9}, rest)
	assert.Equal(t, client, match.Destination())
}

func TestVersionNegotiation(t *testing.T) {
	bitmap := func(bits byte) []byte { return []byte{0, 9, 0, 5, 0, 0, 0, 0, 0, helloBitmap, 0, 8, 0, 0, 0, bits} }
	assert.True(t, offersOurVersion(frame{version: 4}))
	assert.True(t, offersOurVersion(frame{version: 6}))
	assert.False(t, offersOurVersion(frame{version: 1}))
	assert.True(t, offersOurVersion(frame{version: 6, body: bitmap(0x52)}))
	assert.False(t, offersOurVersion(frame{version: 6, body: bitmap(0x42)}))
}
