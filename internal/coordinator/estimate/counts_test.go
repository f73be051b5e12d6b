package estimate_test

import (
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/api/wire"
	"github.com/priodex/priodex/internal/coordinator/estimate"
	"github.com/priodex/priodex/plan"
	"github.com/priodex/priodex/policy"
)

// The plan predicts that all 100 events a second are sent, and the gateway chooses to send 40.
func TestWhatTheSchedulerDropsIsNoLoss(t *testing.T) {
	inferred := func(arriving uint64) plan.Link {
		client, e, now := netip.MustParseAddrPort("192.0.2.1:20001"), estimate.New(), time.Unix(1e9, 0)
		state := plan.State{
			Policy: plan.Policy{Drop: plan.DropAdaptive},
			Links:  []plan.Link{{Name: "radio", Bandwidth: 200e3, Infer: true}},
			Topics: []plan.Topic{{Name: "a", Rate: 100, Size: 151}},
			Subscribers: []plan.Subscriber{{
				ID: "s", Address: client.Addr(), Ports: []uint16{client.Port()}, Subscriptions: []plan.Subscription{{Topic: "a"}},
			}},
		}
		e.Declare(state.Links, state.Topics)
		p, err := plan.Compute(state, plan.Options{})
		require.NoError(t, err)
		e.Planned(now, state, p)
		for second := range uint64(30) {
			now = now.Add(time.Second)
			e.Observe(now, "gateway", policy.Stats{
				Topics:        []policy.TopicStats{{Name: "a", Events: 100 * second, Bytes: 15_100 * second, SquaredBytes: 151 * 15_100 * float64(second)}},
				Links:         []policy.LinkStats{{Name: "radio", Classes: []policy.ClassStats{{SentBytes: 8000 * second}}}},
				Subscriptions: []policy.SubscriptionStats{{Client: client, Filter: "a", Counts: policy.Counts{Sent: 40 * second}}},
			})
			e.Report(now, "s", wire.Report{Interval: plan.Duration(time.Second), Subscriptions: []wire.Reception{{Topic: "a", Received: arriving}}})
			e.Update(now)
		}
		return e.Links()[0]
	}
	whole := inferred(40)
	assert.EqualValues(t, 200e3, whole.Bandwidth)
	assert.Zero(t, whole.Loss)
	assert.InDelta(t, 0.25, inferred(30).Loss, 0.03, "what was sent and did not arrive is")
}
