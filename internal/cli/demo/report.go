package demo

import (
	"fmt"
	"io"
	"strings"

	"github.com/priodex/priodex/internal/cli/table"
)

// report prints each class of the plan beside the same topics without it.
func report(out io.Writer, without, with *run) error {
	link := with.plan.Links[0]
	fmt.Fprintf(out, "\nA building fire: the crew asks for %.1f times what its %.0f kbit/s radio link carries.\n\n", link.OfferedLoad, link.Bandwidth/1000)
	results := table.New("class", "no plan: delivered", "delay ms", "plan: delivered", "predicted", "delay ms", "predicted")
	for _, class := range link.Classes {
		var topics []string
		var before, after tally
		for _, o := range with.plan.Subscriptions {
			if o.Priority == class.Priority {
				topics = append(topics, o.Topic)
				before, after = before.plus(without.topics[o.Topic]), after.plus(with.topics[o.Topic])
			}
		}
		fmt.Fprintf(out, "  class %d: %s\n", class.Priority, strings.Join(topics, ", "))
		results.Add(class.Priority, before.share(), before.meanDelay(),
			after.share(), table.Percent(class.SuccessRate), after.meanDelay(), table.Optional(class.DelayMS, 1))
	}
	fmt.Fprintln(out)
	if err := results.WriteText(out); err != nil {
		return err
	}
	_, err := fmt.Fprint(out, "\nMeasured from publisher to subscriber over real sockets. Loopback takes no time to carry\n"+
		"a packet, so only the predictions include an event's own time on the air.\n"+
		"`coordinator demo --serve` shows the same fire on the dashboard.\n")
	return err
}

func (t tally) share() table.Cell { return table.Percent(float64(t.received) / float64(t.sent)) }

func (t tally) meanDelay() table.Cell {
	return table.Number(1000*t.delay.Seconds()/float64(t.received), 1)
}
