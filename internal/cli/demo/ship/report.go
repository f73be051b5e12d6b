package ship

import (
	"fmt"
	"io"
	"time"

	"github.com/priodex/priodex/internal/cli/load"
	"github.com/priodex/priodex/internal/cli/table"
)

// record is what a ship sent, and what reached the shore.
type record struct {
	// lost and back bound the outage, and last is the latest arrival.
	lost, back, last time.Time
	sent             load.Summary
	arrivals         map[string][]arrival
}

type arrival struct {
	sequence uint64
	sent, at time.Time
}

var treatments = map[string]string{
	"alarm/bilge": "all, weight 100", "log/engine": "all, weight 2", "nav/position": "latest, weight 5", "camera/mast": "sample, weight 1",
}

func (r *record) write(out io.Writer) error {
	fmt.Fprintf(out, "\nA ship: its 128 kbit/s uplink goes silent for %.0f s. The bridge keeps what matters, and sends it by worth.\n\n", r.back.Sub(r.lost).Seconds())
	results := table.New("topic", "delivery", "published", "ashore", "from the outage", "live again after s")
	for _, topic := range r.sent.Topics {
		seen, fromOutage := map[uint64]bool{}, 0
		var live *float64
		for _, a := range r.arrivals[topic.Name] {
			if !seen[a.sequence] && a.sent.After(r.lost) && a.sent.Before(r.back) {
				fromOutage++
			}
			if seen[a.sequence] = true; live == nil && a.at.After(r.back) && a.at.Sub(a.sent) < time.Second {
				live = new(a.at.Sub(r.back).Seconds())
			}
		}
		results.Add(topic.Name, treatments[topic.Name], int(topic.Events), len(seen), fromOutage, table.Optional(live, 1))
	}
	if err := results.WriteText(out); err != nil {
		return err
	}
	_, err := fmt.Fprint(out, "\nA topic is live again when, after the link's return, an event of it arrives that is under a second old.\n")
	return err
}
