// Package dscp maps priority classes to the code points that carry them, so
// that the gateway, the switch rules and the Linux queues agree.
package dscp

// Control marks the protocol's own packets, which go ahead of every class.
const Control = 0

// The code points fall from 46 (expedited forwarding) to 8 (lower effort), so
// that equipment which reads only the top three bits keeps their order.
var classes = [...]uint8{46, 34, 32, 26, 24, 18, 8}

// Classes is the number of classes that have a code point of their own.
const Classes = len(classes)

// OfClass returns the code point of a class. Classes past the last share its code point.
func OfClass(class int) uint8 { return classes[min(class, Classes-1)] }
