package openflow

import (
	"fmt"
	"strings"
)

// Refusal is an error message from a switch.
type Refusal struct {
	// Request is the message that caused it.
	Request    Message
	Type, Code uint16
}

const (
	errorFlowMod = 5
	codeOverlap  = 3
)

// errorNames holds the specification's prefix for each type of error, then the names of its codes.
var errorNames = [...]string{
	"OFPHFC INCOMPATIBLE EPERM",
	"OFPBRC BAD_VERSION BAD_TYPE BAD_MULTIPART BAD_EXPERIMENTER BAD_EXP_TYPE EPERM BAD_LEN BUFFER_EMPTY BUFFER_UNKNOWN " +
		"BAD_TABLE_ID IS_SLAVE BAD_PORT BAD_PACKET MULTIPART_BUFFER_OVERFLOW",
	"OFPBAC BAD_TYPE BAD_LEN BAD_EXPERIMENTER BAD_EXP_TYPE BAD_OUT_PORT BAD_ARGUMENT EPERM TOO_MANY BAD_QUEUE BAD_OUT_GROUP " +
		"MATCH_INCONSISTENT UNSUPPORTED_ORDER BAD_TAG BAD_SET_TYPE BAD_SET_LEN BAD_SET_ARGUMENT",
	"OFPBIC UNKNOWN_INST UNSUP_INST BAD_TABLE_ID UNSUP_METADATA UNSUP_METADATA_MASK BAD_EXPERIMENTER BAD_EXP_TYPE BAD_LEN EPERM",
	"OFPBMC BAD_TYPE BAD_LEN BAD_TAG BAD_DL_ADDR_MASK BAD_NW_ADDR_MASK BAD_WILDCARDS BAD_FIELD BAD_VALUE BAD_MASK BAD_PREREQ " +
		"DUP_FIELD EPERM",
	"OFPFMFC UNKNOWN TABLE_FULL BAD_TABLE_ID OVERLAP EPERM BAD_TIMEOUT BAD_COMMAND BAD_FLAGS",
	"OFPGMFC GROUP_EXISTS INVALID_GROUP WEIGHT_UNSUPPORTED OUT_OF_GROUPS OUT_OF_BUCKETS CHAINING_UNSUPPORTED WATCH_UNSUPPORTED " +
		"LOOP UNKNOWN_GROUP CHAINED_GROUP BAD_TYPE BAD_COMMAND BAD_BUCKET BAD_WATCH EPERM",
	12: "OFPMMFC UNKNOWN METER_EXISTS INVALID_METER UNKNOWN_METER BAD_COMMAND BAD_FLAGS BAD_RATE BAD_BURST BAD_BAND " +
		"BAD_BAND_VALUE OUT_OF_METERS OUT_OF_BANDS",
}

func (r *Refusal) Error() string { return fmt.Sprintf("%s in answer to: %v", r.name(), r.Request) }

// Overlap reports whether the switch refused an exclusive rule because another was in its way.
func (r *Refusal) Overlap() bool { return r.Type == errorFlowMod && r.Code == codeOverlap }

func (r *Refusal) name() string {
	if int(r.Type) < len(errorNames) {
		if names := strings.Fields(errorNames[r.Type]); int(r.Code)+1 < len(names) {
			return names[0] + "_" + names[r.Code+1]
		}
	}
	return fmt.Sprintf("OpenFlow error type %d, code %d", r.Type, r.Code)
}
