package policy

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/priodex/priodex/plan"
)

// Marks are the DSCPs by which gateways, switches and queues tell packets
// apart. Fields left unset take the values of [Marks.WithDefaults].
type Marks struct {
	// Control marks the protocol's own packets, which go ahead of every class.
	Control int `json:"control,omitempty"`
	// Classes has a mark for each of the [MarkedClasses], highest first.
	Classes []int `json:"classes,omitempty"`
	// Surplus marks the events that a switch is to shed.
	Surplus int `json:"surplus,omitempty"`
	// Management marks the coordinator's answers to API calls.
	Management int `json:"management,omitempty"`
}

// MarkedClasses is the number of classes that have a mark of their own.
const MarkedClasses = 7

// AF41, CS4, AF31, CS3, AF21, AF11 (RFC 4594) and LE (RFC 8622). Under RFC 8325
// Wi-Fi keeps them in order and below signalling, and none passes for voice.
var defaultClasses = [MarkedClasses]int{34, 32, 26, 24, 18, 10, 1}

// WithDefaults returns the marks with every unset field filled in.
func (m Marks) WithDefaults() Marks {
	const signalling, localUse, operations = 40, 3, 16 // CS5, pool 2 of RFC 2474, CS2
	m.Control, m.Surplus, m.Management = cmp.Or(m.Control, signalling), cmp.Or(m.Surplus, localUse), cmp.Or(m.Management, operations)
	if len(m.Classes) == 0 {
		m.Classes = slices.Clone(defaultClasses[:])
	}
	return m
}

// OfClass returns the mark of a class. Classes past the last share its mark.
func (m Marks) OfClass(class int) uint8 {
	classes := m.Classes
	if len(classes) == 0 {
		classes = defaultClasses[:]
	}
	return uint8(classes[min(max(class, 0), len(classes)-1)])
}

// Validate reports each bad field as a [plan.FieldError].
func (m Marks) Validate() error {
	m = m.WithDefaults()
	var problems []error
	complain := func(path, format string, args ...any) {
		problems = append(problems, &plan.FieldError{Path: path, Problem: fmt.Sprintf(format, args...)})
	}
	if len(m.Classes) != MarkedClasses {
		complain("classes", "must list %d code points, highest class first, not %d", MarkedClasses, len(m.Classes))
	}
	owners := map[int]string{}
	claim := func(path string, mark int) {
		if owner, taken := owners[mark]; taken {
			complain(path, "is %d, like %s, and each mark must differ", mark, owner)
		} else if mark < 1 || mark > 63 {
			complain(path, "must be a DSCP from 1 to 63, not %d", mark)
		}
		owners[mark] = path
	}
	claim("control", m.Control)
	claim("surplus", m.Surplus)
	claim("management", m.Management)
	for i, mark := range m.Classes {
		claim(fmt.Sprintf("classes[%d]", i), mark)
	}
	return errors.Join(problems...)
}
