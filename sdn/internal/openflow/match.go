package openflow

import (
	"bytes"
	"cmp"
	"net"
	"net/netip"
	"slices"
)

// Match is a list of OXM fields, with prerequisites first. Matches are joined
// with +, and equal what [Conn.Rules] reads when joined in the order in which
// their constructors are declared here.
type Match string

// A field's id is the class and number from its OXM header, without mask bit or length.
const (
	fieldInPort    = 0x8000 << 7
	fieldMetadata  = 0x8000<<7 | 2
	fieldEtherType = 0x8000<<7 | 5
	fieldDSCP      = 0x8000<<7 | 8
	fieldProtocol  = 0x8000<<7 | 10
	fieldIPv4Dst   = 0x8000<<7 | 12
	fieldTCPSrc    = 0x8000<<7 | 13
	fieldTCPDst    = 0x8000<<7 | 14
	fieldUDPSrc    = 0x8000<<7 | 15
	fieldUDPDst    = 0x8000<<7 | 16
	fieldIPv6Dst   = 0x8000<<7 | 27
	fieldRegister0 = 0x0001 << 7
	fieldFragment  = 0x0001<<7 | 26
	registers      = 16
)

const (
	etherIPv4   = 0x0800
	etherIPv6   = 0x86dd
	protocolTCP = 6
	protocolUDP = 17
)

func fieldHeader(id uint32, size int) uint32 { return id<<9 | uint32(size) }

func appendField(b []byte, id uint32, value, mask []byte) []byte {
	header := fieldHeader(id, len(value)+len(mask))
	if mask != nil {
		header |= 1 << 8
	}
	return append(append(be.AppendUint32(b, header), value...), mask...)
}

// InPort matches the packets that came in by a port.
func InPort(port uint32) Match {
	return Match(appendField(nil, fieldInPort, be.AppendUint32(nil, port), nil))
}

// Metadata matches the masked bits of the metadata.
func Metadata(value, mask uint64) Match {
	return Match(appendField(nil, fieldMetadata, be.AppendUint64(nil, value), be.AppendUint64(nil, mask)))
}

// IP matches the packets to a prefix.
func IP(to netip.Prefix) Match { return transport(to, 0, 0, 0) }

// UDP matches datagrams to a prefix. A port of 0 matches any.
func UDP(to netip.Prefix, sourcePort, port uint16) Match {
	return transport(to, protocolUDP, sourcePort, port)
}

// TCP is [UDP] for segments.
func TCP(to netip.Prefix, sourcePort, port uint16) Match {
	return transport(to, protocolTCP, sourcePort, port)
}

func transport(to netip.Prefix, protocol byte, sourcePort, port uint16) Match {
	sourceField, portField := uint32(fieldUDPSrc), uint32(fieldUDPDst)
	if protocol == protocolTCP {
		sourceField, portField = fieldTCPSrc, fieldTCPDst
	}
	var room [64]byte
	var scratch [2]byte
	ether, field := uint16(etherIPv4), uint32(fieldIPv4Dst)
	if to.Addr().Is6() {
		ether, field = etherIPv6, fieldIPv6Dst
	}
	b := appendField(room[:0], fieldEtherType, be.AppendUint16(scratch[:0], ether), nil)
	if protocol != 0 {
		b = appendField(b, fieldProtocol, []byte{protocol}, nil)
	}
	if field == fieldIPv4Dst {
		b = appendPrefix(b, field, to)
	}
	if sourcePort != 0 {
		b = appendField(b, sourceField, be.AppendUint16(scratch[:0], sourcePort), nil)
	}
	if port != 0 {
		b = appendField(b, portField, be.AppendUint16(scratch[:0], port), nil)
	}
	if field == fieldIPv6Dst {
		b = appendPrefix(b, field, to)
	}
	return Match(b)
}

func appendPrefix(b []byte, field uint32, prefix netip.Prefix) []byte {
	switch {
	case prefix.Bits() == 0:
		return b
	case prefix.IsSingleIP():
		return appendField(b, field, prefix.Addr().AsSlice(), nil)
	default:
		return appendField(b, field, prefix.Masked().Addr().AsSlice(), net.CIDRMask(prefix.Bits(), prefix.Addr().BitLen()))
	}
}

// Register matches the masked bits of one of Open vSwitch's registers.
func Register(register uint8, value, mask uint32) Match {
	return Match(appendField(nil, fieldRegister0+uint32(register), be.AppendUint32(nil, value), be.AppendUint32(nil, mask)))
}

// Fragment matches every fragment of an IP packet. It is Open vSwitch's.
func Fragment() Match { return Match(appendField(nil, fieldFragment, []byte{1}, []byte{1})) }

// Metadata returns the value with which m matches the metadata, if it does.
func (m Match) Metadata() (value uint64, ok bool) {
	fields, _ := splitFields([]byte(m), nil) // a Match is well formed
	for _, f := range fields {
		if f.id() == fieldMetadata && len(f.value()) == 8 {
			return be.Uint64(f.value()), true
		}
	}
	return 0, false
}

// Destination returns the address and port that m matches, or zero where it has none.
func (m Match) Destination() netip.AddrPort {
	var address netip.Addr
	var port uint16
	fields, _ := splitFields([]byte(m), make([]field, 0, 8)) // a Match is well formed
	for _, f := range fields {
		switch f.id() {
		case fieldIPv4Dst, fieldIPv6Dst:
			address, _ = netip.AddrFromSlice(f.value())
		case fieldUDPDst, fieldTCPDst:
			port = uint16(number(f.value()))
		}
	}
	return netip.AddrPortFrom(address, port)
}

// field is one OXM field, header included.
type field []byte

func (f field) id() uint32   { return be.Uint32(f) >> 9 }
func (f field) masked() bool { return f[2]&1 != 0 }
func (f field) mask() []byte { return f[4+len(f.value()):] }
func (f field) value() []byte {
	if f.masked() {
		return f[4 : 4+f[3]/2]
	}
	return f[4:]
}

func splitFields(b []byte, fields []field) ([]field, error) {
	for len(b) > 0 {
		if len(b) < 4 || len(b) < 4+int(b[3]) {
			return fields, errMalformed
		}
		size := 4 + int(b[3])
		fields, b = append(fields, b[:size]), b[size:]
	}
	return fields, nil
}

const matchOXM = 1

func appendMatch(b []byte, m Match) []byte {
	start := len(b)
	b = be.AppendUint16(be.AppendUint16(b, matchOXM), uint16(4+len(m)))
	return pad(append(b, m...), start)
}

// cutMatch reads the match at the start of b, and sorts its fields, which a switch may list in any order.
func cutMatch(b []byte) (m Match, rest []byte, err error) {
	if len(b) < 8 {
		return "", nil, errMalformed
	}
	size := int(be.Uint16(b[2:]))
	if be.Uint16(b) != matchOXM || size < 4 || padded(size) > len(b) {
		return "", nil, errMalformed
	}
	fields, err := splitFields(b[4:size], make([]field, 0, 8))
	if err != nil {
		return "", nil, err
	}
	slices.SortFunc(fields, func(x, y field) int {
		// The standard class has the top bit set, and holds the prerequisites.
		return cmp.Or(cmp.Compare(x[0]^0x80, y[0]^0x80), bytes.Compare(x[1:], y[1:]))
	})
	sorted := make([]byte, 0, 64)
	for _, f := range fields {
		sorted = append(sorted, f...)
	}
	return Match(sorted), b[padded(size):], nil
}
