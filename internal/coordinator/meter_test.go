package coordinator

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/plan"
	"github.com/priodex/priodex/policy"
)

func TestHistoryHasAGapWhileALinksGatewayIsUnheard(t *testing.T) {
	state := plan.State{Links: []plan.Link{{Name: "up", Bandwidth: 16_000}, {Name: "radio", Bandwidth: 8000, Parent: "up"}}}
	far := new(peer) // as a new leader finds it in the store
	c := &Coordinator{peers: map[string]*peer{embedded: {}, "far": far}}
	v := &View{planInput: planInput{state: state}, gateways: c.gateways()}
	var err error
	v.Plan, err = plan.Compute(state, plan.Options{})
	require.NoError(t, err)
	c.view.Store(v)

	now, sent := time.Now(), uint64(1e9)
	for _, heard := range []bool{false, false, true, true, true, false, true, true} {
		now, sent = now.Add(time.Second), sent+500
		if c.peers[embedded].heard = now; heard {
			far.heard, far.stats.Links = now, []policy.LinkStats{{Name: "radio", Classes: []policy.ClassStats{{}, {SentBytes: sent}}}}
		}
		c.sampleLinks(now)
	}
	for name, load := range map[string]float64{"radio": 0.5, "up": 0.25} {
		assert.Len(t, c.meter.links[name].history, 3)
		for _, sample := range c.meter.links[name].history {
			assert.InDelta(t, load, sample.Load, 1e-9)
			assert.Equal(t, []float64{0, load}, sample.ClassLoads)
		}
	}
}

func TestAWaitingEventIsNotLostButABacklogIsNotSent(t *testing.T) {
	assert.InDelta(t, 1, sentShare(policy.Counts{Offered: 12, Sent: 11}), 0)
	assert.InDelta(t, 11.0/12, sentShare(policy.Counts{Offered: 12, Sent: 11, Expired: 1}), 0)
	assert.InDelta(t, 0.5, sentShare(policy.Counts{Offered: 1000, Sent: 500}), 0.03)
}
