package openflow

import (
	"fmt"
	"math/bits"
	"net/netip"
	"strconv"
	"strings"
)

// This file writes the syntax of ovs-ofctl. What this package cannot build is shown in hexadecimal.

func (c Command) String() string { return [...]string{"add", "modify", "delete"}[c] }

func (m RuleMod) String() string {
	if m.Command == Delete {
		return fmt.Sprintf("flow delete_strict cookie=%#x/-1,%v", m.Cookie, m.text())
	}
	if m.Exclusive {
		return "flow add check_overlap," + m.Rule.String()
	}
	return "flow add " + m.Rule.String()
}

func (m GroupMod) String() string {
	if m.Command == Delete {
		return fmt.Sprintf("group delete group_id=%d", m.ID)
	}
	return fmt.Sprintf("group %v %v", m.Command, m.Group)
}

func (m MeterMod) String() string {
	if m.Command == Delete {
		return fmt.Sprintf("meter delete meter=%d", m.ID)
	}
	return fmt.Sprintf("meter %v %v", m.Command, m.Meter)
}

func (r Rule) String() string {
	return fmt.Sprintf("cookie=%#x,%s actions=%s", r.Cookie, r.text(), listText([]byte(r.Instructions), instructionText))
}

func (k RuleKey) text() string {
	text := fmt.Sprintf("table=%d,priority=%d", k.Table, k.Priority)
	fields, _ := splitFields([]byte(k.Match), nil) // a Match is well formed
	for _, f := range fields {
		text += "," + f.text()
	}
	return shorthands.Replace(text)
}

var shorthands = strings.NewReplacer(
	"eth_type=0x800,nw_proto=17", "udp", "eth_type=0x86dd,nw_proto=17", "udp6", "eth_type=0x800", "ip", "eth_type=0x86dd", "ipv6",
)

func (f field) text() string {
	value := number(f.value())
	switch id := f.id(); {
	case id == fieldInPort:
		return fmt.Sprintf("in_port=%d", value)
	case Match(f) == Fragment():
		return "ip_frag=yes"
	case id == fieldEtherType:
		return fmt.Sprintf("eth_type=%#x", value)
	case id == fieldProtocol:
		return fmt.Sprintf("nw_proto=%d", value)
	case id == fieldIPv4Dst:
		return "nw_dst=" + f.prefixText()
	case id == fieldIPv6Dst:
		return "ipv6_dst=" + f.prefixText()
	case (id == fieldUDPSrc || id == fieldTCPSrc) && !f.masked():
		return fmt.Sprintf("tp_src=%d", value)
	case (id == fieldUDPDst || id == fieldTCPDst) && !f.masked():
		return fmt.Sprintf("tp_dst=%d", value)
	case id == fieldMetadata && f.masked():
		return fmt.Sprintf("metadata=%#x/%#x", value, number(f.mask()))
	case id-fieldRegister0 < registers && f.masked():
		return fmt.Sprintf("reg%d=%#x/%#x", id-fieldRegister0, value, number(f.mask()))
	default:
		return unknown(f)
	}
}

func (f field) prefixText() string {
	address, _ := netip.AddrFromSlice(f.value()) // a bad length prints as "invalid IP"
	if !f.masked() {
		return address.String()
	}
	length := 0
	for _, b := range f.mask() {
		length += bits.OnesCount8(b)
	}
	return address.String() + "/" + strconv.Itoa(length)
}

func number(b []byte) (n uint64) {
	for _, digit := range b {
		n = n<<8 | uint64(digit)
	}
	return n
}

func unknown(b []byte) string { return fmt.Sprintf("<%x>", b) }

func listText(b []byte, text func([]byte) string) string {
	if len(b) == 0 {
		return "drop"
	}
	elements, err := split(b, 2, 8)
	if err != nil {
		return unknown(b)
	}
	parts := make([]string, len(elements))
	for i, e := range elements {
		parts[i] = text(e)
	}
	return strings.Join(parts, ",")
}

func instructionText(b []byte) string {
	switch be.Uint16(b) {
	case instructionMeter:
		return fmt.Sprintf("meter:%d", be.Uint32(b[4:]))
	case instructionApply:
		return listText(b[8:], actionText)
	case instructionGoto:
		return fmt.Sprintf("goto_table:%d", b[4])
	default:
		return unknown(b)
	}
}

func actionText(b []byte) string {
	switch kind, word := be.Uint16(b), be.Uint32(b[4:]); {
	case kind == actionOutput && word == portTable:
		return "TABLE"
	case kind == actionOutput:
		return fmt.Sprintf("output:%d", word)
	case kind == actionSetQueue:
		return fmt.Sprintf("set_queue:%d", word)
	case kind == actionGroup:
		return fmt.Sprintf("group:%d", word)
	case kind == actionSetField && word == fieldHeader(fieldDSCP, 1) && len(b) == 16:
		return fmt.Sprintf("set_field:%d->ip_dscp", b[8])
	case kind == actionExperimenter && word == nicira && len(b) >= 16:
		return niciraText(b)
	default:
		return unknown(b)
	}
}

func niciraText(b []byte) string {
	register := func(header []byte) uint8 { return uint8(be.Uint32(header) >> 9 % registers) }
	switch subtype := be.Uint16(b[8:]); {
	case subtype == niciraMove && len(b) == 24 && Actions(b) == CopyDSCP(register(b[20:])):
		return fmt.Sprintf("move:OXM_OF_IP_DSCP[]->NXM_NX_REG%d[0..%d]", register(b[20:]), dscpBits-1)
	case subtype == niciraLoad && len(b) == 24 && be.Uint32(b[12:]) == registerHeader(register(b[12:])):
		offset, span := be.Uint16(b[10:])>>6, be.Uint16(b[10:])&63
		return fmt.Sprintf("load:%#x->NXM_NX_REG%d[%d..%d]", be.Uint64(b[16:]), register(b[12:]), offset, offset+span)
	default:
		return unknown(b)
	}
}

func (t GroupType) String() string {
	switch t {
	case Select:
		return "select"
	case Indirect:
		return "indirect"
	default:
		return strconv.Itoa(int(t))
	}
}

func (g Group) String() string {
	text := fmt.Sprintf("group_id=%d,type=%v", g.ID, g.Type)
	buckets, _ := split([]byte(g.Buckets), 0, bucketSize) // show the ones that can be read
	for _, b := range buckets {
		text += ",bucket="
		if g.Type == Select {
			text += fmt.Sprintf("weight:%d,", be.Uint16(b[2:]))
		}
		text += "actions=" + listText(b[bucketSize:], actionText)
	}
	return text
}

func (m Meter) String() string {
	unit := "kbps"
	if m.Unit == Packets {
		unit = "pktps"
	}
	return fmt.Sprintf("meter=%d,%s,burst,bands=type=drop,rate=%d,burst_size=%d", m.ID, unit, m.Rate, m.Burst)
}
