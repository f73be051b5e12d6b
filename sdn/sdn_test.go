package sdn

import (
	"maps"
	"math"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"
	"pgregory.net/rapid"

	"github.com/priodex/priodex/plan"
	"github.com/priodex/priodex/policy"
	"github.com/priodex/priodex/sdn/internal/openflow"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestSettingsNameTheBadField(t *testing.T) {
	for _, good := range []Settings{
		{}, {Listen: "[::1]:0"}, {Listen: ":6654", AllowedDPIDs: []string{"1"}}, {Listen: ":6654", TLS: TLS{"a", "b", "c"}},
		{Listen: ListenOff, Dial: []string{"unix:/run/br0.mgmt", "switch.example:6653"}},
	} {
		assert.NoError(t, good.Validate())
	}
	for _, c := range []struct {
		path     string
		settings Settings
	}{
		{"listen", Settings{Listen: "6654"}},
		{"listen", Settings{Listen: ":6654"}},
		{"listen", Settings{Listen: ListenOff}},
		{"dial[1]", Settings{Dial: []string{"a:1", "tcp:a:1"}}},
		{"dial[0]", Settings{Dial: []string{"unix:"}}},
		{"tls", Settings{TLS: TLS{Cert: "a", Key: "b"}}},
		{"allowed_dpids[0]", Settings{AllowedDPIDs: []string{"br0"}}},
		{"keepalive", Settings{Keepalive: -1}},
		{"audit", Settings{Audit: plan.Duration(time.Hour)}},
		{"drop", Settings{Drop: "random"}},
		{"first_table", Settings{FirstTable: 252}},
		{"register", Settings{Register: new(uint8(16))}},
		{"first_queue", Settings{FirstQueue: new(uint32(1 << 20))}},
		{"marks.control", Settings{Marks: policy.Marks{Control: 64}}},
		{"range_size", Settings{RangeSize: 7}},
		{"range_size", Settings{FirstGroup: math.MaxUint32}},
	} {
		var field *plan.FieldError
		require.ErrorAs(t, c.settings.Validate(), &field, "%+v", c.settings)
		assert.Equal(t, c.path, field.Path)
	}
}

func TestNewControllerFailsEarly(t *testing.T) {
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer taken.Close()
	_, err = NewController(Settings{Listen: taken.Addr().String()}, Options{})
	assert.ErrorContains(t, err, "listening for switches")
	_, err = NewController(Settings{TLS: TLS{"absent.pem", "b", "c"}}, Options{})
	assert.ErrorContains(t, err, "absent.pem")
}

func TestConfirmDoesNotWaitForWhatIsAbsent(t *testing.T) {
	c, err := NewController(Settings{Listen: ListenOff, Dial: []string{"unix:absent"}}, Options{})
	require.NoError(t, err)
	target := targetOf()
	target.Links = append(target.Links, Link{Link: plan.Link{Name: "roof"}})
	c.Apply(target)
	assert.EqualError(t, c.Confirm(t.Context()), "link \"roof\" names no switch\nswitch 0000000000000001 is not connected")
	assert.Equal(t, []SwitchStatus{{DPID: "0000000000000001", Error: "not connected"}}, c.Status())
}

func TestNewTargetJoinsSubscriptionsIntoFlows(t *testing.T) {
	address := v4(0).Addr()
	subscriptions := func(n int) []plan.Subscription { return make([]plan.Subscription, n) }
	state := plan.State{Links: []plan.Link{{Name: "radio", Priorities: 4}}, Subscribers: []plan.Subscriber{
		{ID: "no address", Ports: []uint16{1}, Subscriptions: subscriptions(1)},
		{ID: "no link", Address: address, Ports: []uint16{2}, Subscriptions: subscriptions(1)},
		{ID: "short of ports", Address: address, Ports: []uint16{3, 4, 5}, Subscriptions: subscriptions(4)},
	}}
	target := NewTarget(state, &plan.Plan{Subscriptions: []plan.Outcome{
		{Link: "radio"},
		{},
		{Link: "radio", Flow: 2, Priority: 3, Rate: 1, BitRate: 100, QoS: 1},
		{Link: "radio", Flow: 2, Priority: 3, Rate: 8, BitRate: 4000, DropRate: 0.75},
		{Link: "radio", Flow: 0, Priority: 1, Rate: 2, BitRate: 10},
		{Link: "radio", Flow: 3},
	}}, gatewayPort)
	assert.Equal(t, []Flow{
		{Link: "radio", Client: v4(3), Class: 1, Share: 1, BitRate: 10, PacketRate: 2},
		{Link: "radio", Client: v4(5), Class: 3, Share: 0.25, Reliable: true, BitRate: 1100, PacketRate: 3},
	}, target.Flows)
	assert.Equal(t, 3, target.Links[0].DefaultClass)
}

func TestBadTargetsAreRefused(t *testing.T) {
	for _, flow := range []Flow{
		{Link: "roof", Client: v4(1)}, {Link: "radio"}, {Link: "radio", Client: v4(0)},
		{Link: "radio", Client: v4(1), Share: math.NaN()}, {Link: "radio", Client: v4(1), Class: -1},
	} {
		_, err := List(Settings{}, targetOf(flow))
		assert.ErrorContains(t, err, "needs a link of the target")
	}
	_, err := List(Settings{}, Target{Links: targetOf().Links})
	assert.ErrorContains(t, err, "ports from which gateways send")
	_, err = List(Settings{Drop: DropSelect, RangeSize: 8}, crowd(9))
	assert.EqualError(t, err, "9 flows need an id each, and range_size is 8")
}

func TestAMappedAddressIsIPv4(t *testing.T) {
	assert.Equal(t, Flow{Client: v4(7)}.match(), Flow{Client: netip.MustParseAddrPort("[::ffff:198.18.0.2]:7")}.match())
}

func TestMetersNeverExceedThePlanByMoreThanTheirLeastRate(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		packets, size := rapid.Float64Range(0, 1e5).Draw(t, "packets"), rapid.Float64Range(400, 12000).Draw(t, "bits")
		meter := meterFor(1, Flow{PacketRate: packets, BitRate: packets * size})
		step := map[openflow.MeterUnit]float64{openflow.Kilobits: 1000, openflow.Packets: size}[meter.Unit]
		require.LessOrEqual(t, float64(meter.Rate)*step, max(packets*size*1.000001, 1000))
		require.GreaterOrEqual(t, float64(meter.Rate)*step, packets*size-min(size, 1000))
		require.GreaterOrEqual(t, float64(meter.Burst)*step, size)
	})
}

func TestAbilitiesThatAreLacking(t *testing.T) {
	able := abilities{Features: openflow.Features{Tables: 254}, registers: true, indirectGroups: 8, selectGroups: 3, maxMeter: 1 << 18}
	for _, c := range []struct {
		mode DropMode
		lack func(*abilities)
		want string
	}{
		{DropTicket, func(a *abilities) { a.Tables = 202 }, "it has 202 tables, and ours would be 200 to 202"},
		{DropMeter, func(a *abilities) { a.maxMeter = 0 }, "no meters"},
		{DropSelect, func(a *abilities) { a.selectGroups = 2 }, "room for 2 select groups, and the plan needs 3"},
	} {
		settings := Settings{Drop: c.mode}.WithDefaults()
		want, err := compile(settings, crowd(3), 1, newRuleset(0))
		require.NoError(t, err)
		require.NoError(t, able.check(settings, want))
		unable := able
		c.lack(&unable)
		assert.ErrorContains(t, unable.check(settings, want), c.want)
		assert.NoError(t, unable.check(settings, newRuleset(0)), "any switch can be cleared")
	}
}

func TestTheShortcutEqualsTheWholeCompilation(t *testing.T) {
	random, settings := rand.New(rand.NewPCG(1, 2)), Settings{}.WithDefaults()
	randomFlow := func() Flow {
		flow := flowOf(v4(1+random.IntN(150)), random.IntN(2), random.IntN(2))
		flow.Link = []string{"radio", "radio", "roof"}[random.IntN(3)]
		return flow
	}
	taken := 0
	for range 500 {
		last := targetOf()
		last.Links = append(last.Links, linkAt("roof", "2"))
		for range 10 {
			last.Flows = append(last.Flows, randomFlow())
		}
		next := last
		next.Flows = slices.Clone(last.Flows)
		for range random.IntN(3) {
			switch at := random.IntN(len(next.Flows)); random.IntN(5) {
			case 0:
				next.Flows = slices.Delete(next.Flows, at, at+1)
			case 1:
				next.Flows = slices.Insert(next.Flows, at, randomFlow())
			case 2:
				next.Links = []Link{linkAt("radio", "1"), linkAt("roof", "1", "10.0.0.0/8")}
			default:
				client := next.Flows[at].Client
				next.Flows[at] = randomFlow()
				next.Flows[at].Client = client
			}
		}
		have, err := compile(settings, last, 1, newRuleset(0))
		require.NoError(t, err)
		want, err := compile(settings, next, 1, have)
		require.NoError(t, err)
		whole, before := diff(have, want), maps.Clone(have.rules)
		short, ok := shortcut(settings, last, next, 1, have)
		if !ok {
			require.Equal(t, before, have.rules)
			continue
		}
		taken++
		require.Equal(t, want, have)
		for step := range steps {
			require.ElementsMatch(t, whole.steps[step], short.steps[step])
		}
	}
	assert.InDelta(t, 300, taken, 100)
}

func TestAPauseDoesNotAgeAnothersFence(t *testing.T) {
	r := reconciler{settings: Settings{}.WithDefaults(), generation: 6, renewal: fenceRenewal}
	r.fences = []fence{{generation: 9, age: time.Second, seen: time.Now().Add(-time.Hour)}}
	assert.ErrorContains(t, r.write(), "a leader of generation 9 holds it")
}
