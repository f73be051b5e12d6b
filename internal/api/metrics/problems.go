package metrics

import "github.com/priodex/priodex/internal/coordinator"

func collectProblems(all scope, status coordinator.Status) {
	all.flag("plan_in_force", "Whether no problem is known.", len(status.Problems) == 0)
	all.flag("gateways_shed", "Whether the gateways shed because a switch may not.", status.GatewaysShed)
	kinds := map[string]int{}
	for _, p := range status.Problems {
		kinds[p.Kind]++
	}
	for kind, count := range kinds {
		all.with("kind", kind).gauge("problems", "Reasons why the plan is not in force. /v1/status describes them.", float64(count))
	}
	for _, link := range status.Links {
		s := all.with("link", link.Name)
		if status.Mode == "openflow" {
			s.gauge("link_other_traffic_bits_per_second", "What the plan leaves to traffic that is not ours.", link.OtherTraffic)
		}
		if link.Queues != nil {
			s.counter("queue_repairs_total", "Times that the link's queues were found deleted.", link.Queues.Repairs)
		}
	}
}
