package gateway

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/priodex/priodex/mqttsn"
)

// maxClientID is above the specification's 23 bytes, which a UUID exceeds.
const maxClientID = 128

// decodeLeniently forgives what small clients send that can mean only one thing:
// the NUL that ends a C string, and zeros that pad a packet to the size of a buffer.
func decodeLeniently(datagram []byte) (mqttsn.Packet, error) {
	p, err := mqttsn.Decode(withoutPadding(datagram))
	p.ClientID, p.Topic = strings.TrimRight(p.ClientID, "\x00"), strings.TrimRight(p.Topic, "\x00")
	return p, err
}

func withoutPadding(datagram []byte) []byte {
	const longForm = 1
	if len(datagram) < 3 {
		return datagram
	}
	length := int(datagram[0])
	if length == longForm {
		length = int(binary.BigEndian.Uint16(datagram[1:]))
	}
	if length < 2 || length >= len(datagram) || len(bytes.TrimLeft(datagram[length:], "\x00")) > 0 {
		return datagram
	}
	return datagram[:length]
}

func checkClientID(id string) error {
	switch {
	case id == "" || len(id) > maxClientID:
		return fmt.Errorf("a client id has 1 to %d bytes, and this one has %d", maxClientID, len(id))
	case !utf8.ValidString(id) || strings.ContainsFunc(id, unicode.IsControl):
		return errors.New("a client id must be UTF-8 with no control characters")
	}
	return nil
}

// ignoresRegister reports whether a topic is to be sent without a REGACK. RIOT's clients
// answer no REGISTER, and know a topic only by the id in its SUBACK. Waiting would
// silence the topic for good after a reconnect, or after one event that overtook the SUBACK.
func (s *session) ignoresRegister(t *clientTopic) bool {
	const tries = 3
	return !s.answersRegister && t.tries >= tries && s.subscription(t.Topic.Name) != nil
}

// rejectsDup reports whether a refusal was only of the DUP flag, which RIOT's
// emCute does not know. The client then gets its retransmissions without it.
func (s *session) rejectsDup(code mqttsn.ReturnCode) bool {
	if code != mqttsn.NotSupported || s.flight.item.QoS != 1 || !s.flight.item.Again || s.withoutDup {
		return false
	}
	s.withoutDup = true
	return true
}
