package openflow

// Actions is a list of actions. Lists are joined with +, and an empty one drops the packet.
type Actions string

// Instructions is a list of instructions, joined with + in the order
// [UseMeter], [Apply], [GotoTable]. An empty one drops the packet.
type Instructions string

const (
	actionOutput       = 0
	actionSetQueue     = 21
	actionGroup        = 22
	actionSetField     = 25
	actionExperimenter = 0xffff

	instructionGoto  = 1
	instructionApply = 4
	instructionMeter = 6

	nicira     = 0x2320
	niciraMove = 6
	niciraLoad = 7
	portTable  = 0xfffffff9
	dscpBits   = 6
)

// element frames the body of an action or instruction.
func element(kind uint16, body []byte) string {
	b := be.AppendUint16(be.AppendUint16(nil, kind), uint16(padded(4+len(body))))
	return string(pad(append(b, body...), 0))
}

// Output sends the packet out of a port.
func Output(port uint32) Actions {
	return Actions(element(actionOutput, append(be.AppendUint32(nil, port), make([]byte, 8)...)))
}

// SetQueue chooses the queue for any later output.
func SetQueue(queue uint32) Actions {
	return Actions(element(actionSetQueue, be.AppendUint32(nil, queue)))
}

// ToGroup hands the packet to a group.
func ToGroup(id uint32) Actions { return Actions(element(actionGroup, be.AppendUint32(nil, id))) }

// SetDSCP rewrites an IP packet's code point.
func SetDSCP(dscp uint8) Actions {
	return Actions(element(actionSetField, appendField(nil, fieldDSCP, []byte{dscp}, nil)))
}

func niciraBody(subtype uint16) []byte { return be.AppendUint16(be.AppendUint32(nil, nicira), subtype) }

func registerHeader(register uint8) uint32 { return fieldHeader(fieldRegister0+uint32(register), 4) }

// Load writes value into some bits of a register. It is Open vSwitch's.
func Load(register, offset, bits uint8, value uint32) Actions {
	b := be.AppendUint16(niciraBody(niciraLoad), uint16(offset)<<6|uint16(bits-1))
	b = be.AppendUint64(be.AppendUint32(b, registerHeader(register)), uint64(value))
	return Actions(element(actionExperimenter, b))
}

// CopyDSCP copies an IP packet's code point into the lowest bits of a register. It is Open vSwitch's.
func CopyDSCP(register uint8) Actions {
	b := append(be.AppendUint16(niciraBody(niciraMove), dscpBits), 0, 0, 0, 0) // both offsets are 0
	b = be.AppendUint32(be.AppendUint32(b, fieldHeader(fieldDSCP, 1)), registerHeader(register))
	return Actions(element(actionExperimenter, b))
}

// Restart looks the packet up in table 0 again. Unlike Open vSwitch's resubmit
// it keeps the meaning of a miss there, such as a packet-in under OpenFlow 1.0.
func Restart() Actions { return Output(portTable) }

// UseMeter passes the packet through a meter.
func UseMeter(id uint32) Instructions {
	return Instructions(element(instructionMeter, be.AppendUint32(nil, id)))
}

// Apply runs actions at once.
func Apply(actions Actions) Instructions {
	return Instructions(element(instructionApply, append(make([]byte, 4), actions...)))
}

// GotoTable goes on to a later table.
func GotoTable(table uint8) Instructions {
	return Instructions(element(instructionGoto, []byte{table}))
}

// Reference returns the id of the meter or group that the instructions start with, if they do.
func (in Instructions) Reference() (id uint32, ok bool) {
	b := []byte(in[:min(len(in), 16)])
	switch {
	case len(b) >= 8 && be.Uint16(b) == instructionMeter:
		return be.Uint32(b[4:]), true
	case len(b) == 16 && be.Uint16(b) == instructionApply && be.Uint16(b[8:]) == actionGroup:
		return be.Uint32(b[12:]), true
	default:
		return 0, false
	}
}
