package plan

// Plan is the decision for a [State], with the model's predictions.
type Plan struct {
	// Utility is the on-time utility: it counts the events that arrive, and
	// that meet their deadline where they have one.
	Utility float64 `json:"utility"`
	// DeliveredUtility counts late events too, as the paper does.
	DeliveredUtility float64 `json:"delivered_utility"`
	// MaxUtility is the worth of every event arriving on time.
	MaxUtility float64    `json:"max_utility"`
	Links      []LinkPlan `json:"links"`
	// Stages are the queues before the links, where the state gives their rates.
	Stages []Stage `json:"stages,omitempty"`
	// Subscriptions are in the order of the state: by subscriber, then by subscription.
	Subscriptions []Outcome `json:"subscriptions"`
	// Warnings name saturated stages, floors that gave way, and assumptions that do not hold.
	Warnings []string `json:"warnings,omitempty"`
}

// Stage is a queue that no plan manages. It is saturated from a load of 1.
type Stage struct {
	Name string  `json:"name"`
	Load float64 `json:"load"`
}

// LinkPlan sums up one link. Loads are shares of its bandwidth.
type LinkPlan struct {
	Name      string  `json:"name"`
	Bandwidth float64 `json:"bandwidth"`
	// Parent is the link that this one is inside. A parent's figures include its children's.
	Parent string `json:"parent,omitempty"`
	// OfferedLoad is the load before dropping, and Load after.
	OfferedLoad float64 `json:"offered_load"`
	Load        float64 `json:"load"`
	// Headroom is the share kept free: the chosen one, when it is automatic.
	Headroom float64 `json:"headroom"`
	// FloorLoad is the load that floors and QoS 1 and 2 subscriptions hold.
	FloorLoad float64 `json:"floor_load"`
	// WithinVariance and BetweenVariance tell how well the classes separate
	// the flows' values, in utility for each byte per second (Eqs. 29 to 31).
	WithinVariance  float64 `json:"within_class_variance"`
	BetweenVariance float64 `json:"between_class_variance"`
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
	// OnTimeRate is that of the class's subscriptions that have a deadline.
	OnTimeRate *float64 `json:"on_time_rate,omitempty"`
	// BatchedDelayMS is what DelayMS would be under [ArrivalsBatched]. It is set
	// when the plan assumes otherwise and subscribers of the link share topics.
	BatchedDelayMS *float64 `json:"batched_delay_ms,omitempty"`
	// Sample is set by [Simulate].
	Sample *Sample `json:"sample,omitempty"`
}

// Outcome is what one subscription gets.
type Outcome struct {
	Subscriber string `json:"subscriber"`
	Topic      string `json:"topic"`
	Link       string `json:"link"`
	// Flow counts from 0 within the subscriber. Except under [DropAdaptive], those of
	// one flow have the same priority and, unless they are never shed, the same drop rate.
	Flow int `json:"flow"`
	// Priority 0 is the highest.
	Priority int `json:"priority"`
	// DropRate is the share to shed, of the events that max_rate lets through.
	// Under [DropAdaptive] it and Priority are for a gateway that cannot adapt.
	DropRate float64 `json:"drop_rate"`
	// SuccessRate is the share of all published events that arrives.
	SuccessRate float64 `json:"success_rate"`
	// Floor is the share that must be sent to meet min_success, less what had to give way.
	Floor float64 `json:"floor,omitempty"`
	// DelayMS is the mean from publication to arrival, or nil where no finite value exists.
	DelayMS *float64 `json:"delay_ms"`
	// OnTimeRate is the share of all published events that arrives within the
	// deadline, or nil where there is no deadline.
	OnTimeRate *float64 `json:"on_time_rate,omitempty"`
	// StalenessMS, under [DeliveryLatest], is how long the subscriber's value has
	// been out of date: the mean over time and topics. It is nil where no finite value exists.
	StalenessMS *float64 `json:"staleness_ms,omitempty"`
	// Backlog, under [DeliveryAll], is the mean number of waiting events. Where more
	// come than are sent it is the queue's bound, and BacklogGrowth is the excess in events per second.
	Backlog       *float64 `json:"backlog,omitempty"`
	BacklogGrowth float64  `json:"backlog_growth,omitempty"`
	// QoS is the granted quality of service.
	QoS int `json:"qos,omitempty"`
	// Rate is the offered traffic, in events per second.
	Rate float64 `json:"rate"`
	// BitRate is the traffic offered to the link, in bit/s with headers.
	BitRate float64 `json:"-"`
	// Reason says in one sentence why the subscription got its class and rate.
	Reason string `json:"reason,omitempty"`
	// Sample is set by [Simulate].
	Sample *Sample `json:"sample,omitempty"`
}

// Sample tells what lies behind measured figures, and what had been predicted.
type Sample struct {
	// Events is the number measured. With none, the rates are still predictions.
	Events uint64 `json:"events"`
	// DelayErrorMS and SuccessError are the half-widths of 95% confidence intervals.
	DelayErrorMS *float64 `json:"delay_error_ms"`
	SuccessError *float64 `json:"success_error"`
	P50MS        *float64 `json:"p50_ms"`
	P99MS        *float64 `json:"p99_ms"`

	PredictedSuccessRate float64  `json:"predicted_success_rate"`
	PredictedDelayMS     *float64 `json:"predicted_delay_ms"`
	PredictedOnTimeRate  *float64 `json:"predicted_on_time_rate,omitempty"`
	PredictedStalenessMS *float64 `json:"predicted_staleness_ms,omitempty"`
	PredictedBacklog     *float64 `json:"predicted_backlog,omitempty"`
}

// Options fit a plan to the place where it is enforced.
type Options struct {
	// Levels, when above 0, rounds each kept share to a multiple of 1/Levels,
	// within the link's budget. Tickets have 63 levels.
	Levels int
	// Seed drives the random priority policy and the simulator.
	Seed uint64
	// QoSByWorth grants QoS 1 and 2 only to subscriptions that are worth keeping
	// whole, and not to all that fit. It applies to a state that names no drop policy.
	QoSByWorth bool
}
