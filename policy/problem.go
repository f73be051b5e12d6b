package policy

// Problem is a reason why the plan is not in force.
type Problem struct {
	// Kind is one of a fixed set of names, such as switch_disconnected.
	Kind string `json:"kind"`
	// Subject names the switch, link, gateway or bridge that it concerns.
	Subject string `json:"subject"`
	// Cause says what was seen, and Remedy what to do about it.
	Cause  string `json:"cause"`
	Remedy string `json:"remedy"`
}
