package queues

// Report is what a [Keeper] found at an interface.
type Report struct {
	Interface string `json:"interface"`
	Status
	// Repairs counts the times that the queues had been deleted, and were put back.
	Repairs uint64 `json:"repairs"`
	// Error says why the queues are not as they should be, if they are not.
	Error string `json:"error,omitempty"`
}

// Keeper keeps one interface's queues in shape.
type Keeper struct {
	Interface string

	set     bool
	repairs uint64
}

// Keep configures the queues and reads them. It is meant to be called every second or so.
func (k *Keeper) Keep(shape Shape) Report {
	_, before := Show(k.Interface)
	err := Configure(k.Interface, shape)
	if err == nil && k.set && before != nil {
		k.repairs++
	}
	k.set = k.set || err == nil
	status, after := Show(k.Interface)
	report := Report{Interface: k.Interface, Status: status, Repairs: k.repairs}
	if err != nil {
		report.Error = err.Error()
	} else if after != nil {
		report.Error = after.Error()
	}
	return report
}
