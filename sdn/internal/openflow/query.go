package openflow

import (
	"bytes"
	"strings"
	"time"
	"unicode"
)

const (
	multipartDescription   = 0
	multipartFlow          = 1
	multipartTable         = 3
	multipartGroupDesc     = 7
	multipartGroupFeatures = 8
	multipartMeterConfig   = 10
	multipartMeterFeatures = 11
	multipartHeaderSize    = 8
)

func multipart(name string, kind uint8, body []byte) plain {
	return plain{name, typeMultipartRequest, append([]byte{0, kind, 0, 0, 0, 0, 0, 0}, body...)}
}

var (
	descriptionRequest   = multipart("description request", multipartDescription, nil)
	tablesRequest        = multipart("request for tables", multipartTable, nil)
	groupsRequest        = multipart("request for groups", multipartGroupDesc, nil)
	groupFeaturesRequest = multipart("group features request", multipartGroupFeatures, nil)
	metersRequest        = multipart("request for meters", multipartMeterConfig, []byte{0xff, 0xff, 0xff, 0xff, 0, 0, 0, 0})
	meterFeaturesRequest = multipart("meter features request", multipartMeterFeatures, nil)
)

// query sends a request and parses the answer, joined from its parts.
func query[T any](c *Conn, request Message, parse func([]byte) (T, error)) (result T, err error) {
	t := c.begin(request, barrier)
	if err := t.send(2); err != nil {
		return result, err
	}
	return parse(t.answer)
}

// Features identify a switch.
type Features struct {
	DPID   uint64
	Tables uint8
}

// Features asks who the switch is.
func (c *Conn) Features() (Features, error) { return query(c, featuresRequest, parseFeatures) }

func parseFeatures(b []byte) (Features, error) {
	if len(b) < 24 {
		return Features{}, errMalformed
	}
	return Features{DPID: be.Uint64(b), Tables: b[12]}, nil
}

// Description asks for the switch's hardware and software, as one line of printable text.
func (c *Conn) Description() (string, error) { return query(c, descriptionRequest, parseDescription) }

func parseDescription(b []byte) (string, error) {
	const size = 256
	if len(b) < 3*size {
		return "", errMalformed
	}
	hardware, _, _ := bytes.Cut(b[size:2*size], []byte{0})
	software, _, _ := bytes.Cut(b[2*size:3*size], []byte{0})
	words := strings.FieldsFunc(string(hardware)+" "+string(software), func(r rune) bool { return r == ' ' || !unicode.IsPrint(r) })
	return strings.ToValidUTF8(strings.Join(words, " "), "?"), nil
}

// MaxGroups asks how many groups of a type the switch can hold.
func (c *Conn) MaxGroups(t GroupType) (uint32, error) {
	return query(c, groupFeaturesRequest, func(b []byte) (uint32, error) {
		if len(b) < 40 {
			return 0, errMalformed
		}
		if be.Uint32(b)&(1<<t) == 0 {
			return 0, nil
		}
		return be.Uint32(b[8+4*t:]), nil
	})
}

// MaxMeter asks for the highest id of a meter that can drop at a rate in either unit. It is 0 if there is none.
func (c *Conn) MaxMeter() (uint32, error) {
	return query(c, meterFeaturesRequest, func(b []byte) (uint32, error) {
		const needed = uint32(Kilobits | Packets | meterBurst)
		if len(b) < 16 {
			return 0, errMalformed
		}
		if be.Uint32(b[4:])&(1<<bandDrop) == 0 || be.Uint32(b[8:])&needed != needed {
			return 0, nil
		}
		return be.Uint32(b), nil
	})
}

// TablesInUse asks which tables hold rules.
func (c *Conn) TablesInUse() ([]uint8, error) {
	return query(c, tablesRequest, func(b []byte) (tables []uint8, err error) {
		const size = 24
		for ; len(b) >= size; b = b[size:] {
			if be.Uint32(b[4:]) > 0 {
				tables = append(tables, b[0])
			}
		}
		return tables, nil
	})
}

// AllTables is the table of a [Filter] that covers every table.
const AllTables = 0xff

// Filter selects the rules of a table that have the masked cookie and are at least as narrow as the match.
type Filter struct {
	Table              uint8
	Cookie, CookieMask uint64
	Match              Match
}

func (f Filter) request() plain {
	b := append(be.AppendUint32(be.AppendUint32([]byte{f.Table, 0, 0, 0}, anyID), anyID), 0, 0, 0, 0)
	b = be.AppendUint64(be.AppendUint64(b, f.Cookie), f.CookieMask)
	return multipart("request for rules", multipartFlow, appendMatch(b, f.Match))
}

// RuleStats is a rule as a switch reports it.
type RuleStats struct {
	Rule
	Age            time.Duration
	Packets, Bytes uint64
}

// Rules reads the rules that a filter selects.
func (c *Conn) Rules(filter Filter) ([]RuleStats, error) {
	return query(c, filter.request(), parseRules)
}

func parseRules(b []byte) ([]RuleStats, error) {
	const fixed = 48
	records, err := split(b, 0, fixed)
	if err != nil {
		return nil, err
	}
	rules := make([]RuleStats, len(records))
	for i, r := range records {
		match, instructions, err := cutMatch(r[fixed:])
		if err != nil {
			return nil, err
		}
		rules[i] = RuleStats{
			Rule:    Rule{RuleKey{r[2], be.Uint16(r[12:]), match}, be.Uint64(r[24:]), Instructions(instructions)},
			Age:     time.Duration(be.Uint32(r[4:]))*time.Second + time.Duration(be.Uint32(r[8:])),
			Packets: be.Uint64(r[32:]),
			Bytes:   be.Uint64(r[40:]),
		}
	}
	return rules, nil
}

// Groups reads the group table.
func (c *Conn) Groups() ([]Group, error) { return query(c, groupsRequest, parseGroups) }

func parseGroups(b []byte) ([]Group, error) {
	records, err := split(b, 0, 8)
	groups := make([]Group, len(records))
	for i, r := range records {
		groups[i] = Group{be.Uint32(r[4:]), GroupType(r[2]), Buckets(r[8:])}
	}
	return groups, err
}

// Meters reads the meter table.
func (c *Conn) Meters() ([]Meter, error) { return query(c, metersRequest, parseMeters) }

func parseMeters(b []byte) ([]Meter, error) {
	records, err := split(b, 0, 8)
	meters := make([]Meter, len(records))
	for i, r := range records {
		meters[i].ID = be.Uint32(r[4:])
		if band := r[8:]; len(band) == bandSize && be.Uint16(band) == bandDrop {
			meters[i].Unit = MeterUnit(be.Uint16(r[2:])) & (Kilobits | Packets)
			meters[i].Rate, meters[i].Burst = be.Uint32(band[4:]), be.Uint32(band[8:])
		}
	}
	return meters, err
}
