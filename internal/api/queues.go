package api

import (
	"encoding/json"

	"github.com/priodex/priodex/plan"
	"github.com/priodex/priodex/sdn/queues"
)

const maxQueueReport = 64 << 10

func putQueues(c *call) (any, error) {
	body, err := c.read(maxQueueReport, "a report on queues")
	if err != nil {
		return nil, err
	}
	// Unknown keys are let through, as from a gateway.
	var report queues.Report
	if err := json.Unmarshal(body, &report); err != nil {
		return nil, &plan.FieldError{Problem: err.Error()}
	}
	return c.term.HearQueues(c.caller, c.parameter("name"), report)
}
