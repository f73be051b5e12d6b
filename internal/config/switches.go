package config

// RecordOverhead is the most bytes that the embedded gateway's DTLS adds to an event.
func (f *File) RecordOverhead() int {
	const header, nonce, tag = 13, 8, 16
	if f.Gateway.DTLS == nil {
		return 0
	}
	return header + nonce + tag
}
