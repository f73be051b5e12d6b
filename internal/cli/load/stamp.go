package load

import (
	"bytes"
	"strconv"
	"time"
)

func appendStamp(b []byte, sequence uint64, sent time.Time) []byte {
	b = append(strconv.AppendUint(b, sequence, 10), ' ')
	return append(strconv.AppendInt(b, sent.UnixNano(), 10), ' ')
}

// ParseStamp reads the start of a stamped payload, "SEQUENCE UNIXNANO ". The
// sequence counts from 0 for each topic.
func ParseStamp(payload []byte) (sequence uint64, sent time.Time, ok bool) {
	first, rest, _ := bytes.Cut(payload, []byte{' '})
	second, _, ended := bytes.Cut(rest, []byte{' '})
	sequence, sequenceErr := strconv.ParseUint(string(first), 10, 64)
	nanoseconds, timeErr := strconv.ParseInt(string(second), 10, 64)
	return sequence, time.Unix(0, nanoseconds), ended && sequenceErr == nil && timeErr == nil
}
