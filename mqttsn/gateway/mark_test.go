package gateway

import (
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/priodex/priodex/policy"
)

// The default marks.
const control, classTwo, surplus uint8 = 40, 26, 3

func countMarks(d *device) map[uint8]int {
	counts := map[uint8]int{}
	for _, a := range d.inbox {
		counts[a.dscp]++
	}
	d.drain()
	return counts
}

func TestAFlowMayBeLeftToASwitch(t *testing.T) {
	w := newWorld(t, Config{})
	p := onRadio(1e3, flowAt(1, 2, 20), flowAt(2, 2, 20), flowAt(3, 2, 20))
	p.Flows[0].Shedding, p.Flows[1].Shedding, p.Links[0].MTU = policy.ShedSurplus, policy.ShedByMeter, 1294
	w.enforce(onRadio(1e9))
	marked, metered, paced := w.client(1, 0, "a"), w.client(2, 0, "a"), w.client(3, 0, "a")
	w.enforce(p)

	const fillsAFrame = 1280 - 20 - 8 - 9
	w.emit("a", 0, slices.Repeat([]string{strings.Repeat("x", fillsAFrame)}, Levels)...)
	assert.Equal(t, map[uint8]int{classTwo: 20, surplus: 43}, countMarks(marked))
	assert.Equal(t, map[uint8]int{classTwo: Levels}, countMarks(metered))
	assert.Less(t, len(paced.inbox), 2, "the third waits for the link")

	w.emit("a", 0, slices.Repeat([]string{strings.Repeat("x", fillsAFrame+1)}, Levels)...)
	assert.Equal(t, map[uint8]int{classTwo: 20}, countMarks(marked), "the gateway sheds what the link's MTU would split")
	assert.Equal(t, map[uint8]int{classTwo: 20}, countMarks(metered))

	p.Marks = policy.Marks{Surplus: 7, Classes: []int{1, 2, 46, 4, 5, 6, 8}}
	w.enforce(p)
	w.emit("a", 0, numbers(0, Levels)...)
	assert.Equal(t, map[uint8]int{46: 20, 7: 43}, countMarks(marked))
}
