package plan

// Plan is the decision for a [State], with the model's predictions.
type Plan struct {
	Utility    float64    `json:"utility"`
	MaxUtility float64    `json:"max_utility"`
	Links      []LinkPlan `json:"links"`
	// Subscriptions are in the order of the state: by subscriber, then by subscription.
	Subscriptions []Outcome `json:"subscriptions"`
	// Warnings name saturated stages and floors that gave way.
	Warnings []string `json:"warnings,omitempty"`
}

// LinkPlan sums up one link. Loads are shares of its bandwidth.
type LinkPlan struct {
	Name      string  `json:"name"`
	Bandwidth float64 `json:"bandwidth"`
	// OfferedLoad is the load before dropping, and Load after.
	OfferedLoad float64 `json:"offered_load"`
	Load        float64 `json:"load"`
	// Headroom is the share kept free: the chosen one, when it is automatic.
	Headroom float64 `json:"headroom"`
	// FloorLoad is the load that floors and QoS 1 and 2 subscriptions hold.
	FloorLoad float64 `json:"floor_load"`
	// Classes lists the classes in use, highest first.
	Classes []ClassPlan `json:"classes"`
}

// ClassPlan sums up one priority class. Its rates and delay are means over
// events, which is what a receiver measures.
type ClassPlan struct {
	Priority      int      `json:"priority"`
	Subscriptions int      `json:"subscriptions"`
	OfferedLoad   float64  `json:"offered_load"`
	Load          float64  `json:"load"`
	SuccessRate   float64  `json:"success_rate"`
	DelayMS       *float64 `json:"delay_ms"`
}

// Outcome is what one subscription gets.
type Outcome struct {
	Subscriber string `json:"subscriber"`
	Topic      string `json:"topic"`
	Link       string `json:"link"`
	// Flow counts from 0 within the subscriber. Subscriptions of one flow have
	// the same priority and, unless their QoS is above 0, the same drop rate.
	Flow int `json:"flow"`
	// Priority 0 is the highest.
	Priority    int     `json:"priority"`
	DropRate    float64 `json:"drop_rate"`
	SuccessRate float64 `json:"success_rate"`
	// DelayMS is the mean from publication to arrival, or nil where no finite value exists.
	DelayMS *float64 `json:"delay_ms"`
	// QoS is the granted quality of service.
	QoS int `json:"qos,omitempty"`
	// Rate is the offered traffic, in events per second.
	Rate float64 `json:"rate"`
	// Reason says in one sentence why the subscription got its class and rate.
	Reason string `json:"reason,omitempty"`
}

// Options fit a plan to the place where it is enforced.
type Options struct {
	// Levels, when above 0, rounds each kept share to a multiple of 1/Levels,
	// within the link's budget. Tickets have 63 levels.
	Levels int
	// Seed drives the random priority policy.
	Seed uint64
}
