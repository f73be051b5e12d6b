package plan_test

import (
	"fmt"
	"log"

	"github.com/priodex/priodex/plan"
)

func Example() {
	p, err := plan.Compute(plan.State{
		Links:  []plan.Link{{Name: "radio", Bandwidth: 320_000}},
		Topics: []plan.Topic{{Name: "smoke", Rate: 4, Size: 110}, {Name: "video", Rate: 60, Size: 1000}},
		Subscribers: []plan.Subscriber{{ID: "commander", Subscriptions: []plan.Subscription{
			{Topic: "smoke", Utility: plan.Utility{Weight: 5}},
			{Topic: "video"},
		}}},
	}, plan.Options{})
	if err != nil {
		log.Fatal(err)
	}
	for _, out := range p.Subscriptions {
		fmt.Printf("%s: class %d, %.0f%% delivered in %.0f ms\n", out.Topic, out.Priority, 100*out.SuccessRate, *out.DelayMS)
	}
	// Output:
	// smoke: class 0, 100% delivered in 16 ms
	// video: class 1, 56% delivered in 144 ms
}
