package openflow

// Command says what a modification does.
type Command uint8

// Adding a rule replaces the one with its key, and keeps that one's counters.
const (
	Add Command = iota
	Modify
	Delete
)

// RuleKey is what tells a switch's rules apart.
type RuleKey struct {
	Table    uint8
	Priority uint16
	Match    Match
}

// Rule is an entry of a flow table.
type Rule struct {
	RuleKey
	Cookie       uint64
	Instructions Instructions
}

// RuleMod adds a rule, or deletes the one with its key and cookie.
type RuleMod struct {
	Command Command
	Rule
	// Exclusive fails the addition if a rule of the same priority could match the same packet.
	Exclusive bool
}

func (RuleMod) kind() uint8 { return typeFlowMod }

func (m RuleMod) appendBody(b []byte, _ uint32) []byte {
	const deleteStrict, checkOverlap = 4, 2
	var command, flags uint8
	var cookieMask uint64
	if m.Command == Delete {
		command, cookieMask, m.Instructions = deleteStrict, ^uint64(0), ""
	}
	if m.Exclusive {
		flags = checkOverlap
	}
	b = be.AppendUint64(be.AppendUint64(b, m.Cookie), cookieMask)
	b = be.AppendUint16(append(b, m.Table, command, 0, 0, 0, 0), m.Priority) // no timeouts
	b = be.AppendUint32(be.AppendUint32(be.AppendUint32(b, anyID), anyID), anyID)
	return append(appendMatch(append(b, 0, flags, 0, 0), m.Match), m.Instructions...)
}

// GroupType says which of a group's buckets a packet takes.
type GroupType uint8

// A select group takes one bucket by weight, and an indirect group has only one.
const (
	Select   GroupType = 1
	Indirect GroupType = 2
)

// Buckets is a list of a group's buckets. Lists are joined with +.
type Buckets string

const bucketSize = 16

// Bucket returns a list of one bucket. Only a select group's have a weight.
func Bucket(weight uint16, actions Actions) Buckets {
	b := be.AppendUint16(be.AppendUint16(nil, uint16(bucketSize+len(actions))), weight)
	b = append(be.AppendUint32(be.AppendUint32(b, anyID), anyID), 0, 0, 0, 0)
	return Buckets(append(b, actions...))
}

// Group is an entry of the group table.
type Group struct {
	ID      uint32
	Type    GroupType
	Buckets Buckets
}

// GroupMod changes a group. Deleting one deletes the rules that use it.
type GroupMod struct {
	Command Command
	Group
}

func (GroupMod) kind() uint8 { return typeGroupMod }

func (m GroupMod) appendBody(b []byte, _ uint32) []byte {
	if m.Command == Delete {
		return be.AppendUint32(append(b, 0, uint8(Delete), 0, 0), m.ID)
	}
	return append(be.AppendUint32(append(b, 0, uint8(m.Command), uint8(m.Type), 0), m.ID), m.Buckets...)
}

// MeterUnit is what a meter counts.
type MeterUnit uint16

// A meter's rate is in one of these for each second.
const (
	Kilobits MeterUnit = 1
	Packets  MeterUnit = 2
)

const (
	meterBurst = 4
	bandDrop   = 1
	bandSize   = 16
)

// Meter drops what exceeds a rate. A meter of any other shape is read as having no unit.
type Meter struct {
	ID          uint32
	Unit        MeterUnit
	Rate, Burst uint32
}

// MeterMod changes a meter. Deleting one deletes the rules that use it.
type MeterMod struct {
	Command Command
	Meter
}

func (MeterMod) kind() uint8 { return typeMeterMod }

func (m MeterMod) appendBody(b []byte, _ uint32) []byte {
	if m.Command == Delete {
		return be.AppendUint32(append(b, 0, uint8(Delete), 0, 0), m.ID)
	}
	b = be.AppendUint32(append(b, 0, uint8(m.Command), 0, uint8(m.Unit|meterBurst)), m.ID)
	return append(b, element(bandDrop, be.AppendUint32(be.AppendUint32(nil, m.Rate), m.Burst))...)
}

// Bundles are OpenFlow 1.4's, which the ONF's extension 230 brings to 1.3.
const (
	onf              = 0x4f4e4600
	onfBundleControl = 2300
	onfBundleAdd     = 2301
	bundleID         = 1 // ids belong to the connection, which has one bundle open at a time
	atomicAndOrdered = 3
)

var (
	bundleOpen    = bundleControl("request to open a bundle", 0)
	bundleCommit  = bundleControl("request to commit a bundle", 4)
	bundleDiscard = bundleControl("request to discard a bundle", 6)
)

func appendBundleHeader(b []byte, extension uint32, request uint8) []byte {
	b = be.AppendUint32(be.AppendUint32(be.AppendUint32(b, onf), extension), bundleID)
	return append(b, 0, request, 0, atomicAndOrdered)
}

func bundleControl(name string, request uint8) plain {
	return plain{name, typeExperimenter, appendBundleHeader(nil, onfBundleControl, request)}
}

// bundled adds a message to the open bundle.
type bundled struct{ Message }

func (bundled) kind() uint8 { return typeExperimenter }

func (m bundled) appendBody(b []byte, xid uint32) []byte {
	return appendMessage(appendBundleHeader(b, onfBundleAdd, 0), xid, m.Message)
}
