package packet

import "fmt"

// Reason is a reason code of MQTT 5.
type Reason byte

// The reasons (MQTT 5 §2.4).
const (
	Success                Reason = 0x00
	DisconnectWithWill     Reason = 0x04
	NoMatchingSubscribers  Reason = 0x10
	NoSubscriptionExisted  Reason = 0x11
	UnspecifiedError       Reason = 0x80
	MalformedPacket        Reason = 0x81
	ProtocolError          Reason = 0x82
	ImplementationError    Reason = 0x83
	UnsupportedVersion     Reason = 0x84
	ClientIDNotValid       Reason = 0x85
	BadUsernameOrPassword  Reason = 0x86
	NotAuthorized          Reason = 0x87
	ServerUnavailable      Reason = 0x88
	ServerBusy             Reason = 0x89
	Banned                 Reason = 0x8a
	ServerShuttingDown     Reason = 0x8b
	BadAuthMethod          Reason = 0x8c
	KeepAliveTimeout       Reason = 0x8d
	SessionTakenOver       Reason = 0x8e
	TopicFilterInvalid     Reason = 0x8f
	TopicNameInvalid       Reason = 0x90
	PacketIDInUse          Reason = 0x91
	PacketIDNotFound       Reason = 0x92
	ReceiveMaximumExceeded Reason = 0x93
	TopicAliasInvalid      Reason = 0x94
	PacketTooLarge         Reason = 0x95
	MessageRateTooHigh     Reason = 0x96
	QuotaExceeded          Reason = 0x97
	AdministrativeAction   Reason = 0x98
	PayloadFormatInvalid   Reason = 0x99
	RetainNotSupported     Reason = 0x9a
	QoSNotSupported        Reason = 0x9b
	UseAnotherServer       Reason = 0x9c
	ServerMoved            Reason = 0x9d
	SharedNotSupported     Reason = 0x9e
	ConnectionRateExceeded Reason = 0x9f
	MaximumConnectTime     Reason = 0xa0
	IDsNotSupported        Reason = 0xa1
	WildcardsNotSupported  Reason = 0xa2
)

// failureNames starts at UnspecifiedError.
var failureNames = [...]string{
	"unspecified error", "malformed packet", "protocol error", "implementation specific error", "unsupported protocol version",
	"client identifier not valid", "bad user name or password", "not authorized", "server unavailable", "server busy", "banned",
	"server shutting down", "bad authentication method", "keep alive timeout", "session taken over", "topic filter invalid",
	"topic name invalid", "packet identifier in use", "packet identifier not found", "receive maximum exceeded",
	"topic alias invalid", "packet too large", "message rate too high", "quota exceeded", "administrative action",
	"payload format invalid", "retain not supported", "QoS not supported", "use another server", "server moved",
	"shared subscriptions not supported", "connection rate exceeded", "maximum connect time",
	"subscription identifiers not supported", "wildcard subscriptions not supported",
}

// Failed reports whether the reason is a refusal or an error.
func (r Reason) Failed() bool { return r >= UnspecifiedError }

func (r Reason) String() string {
	switch {
	case r == Success:
		return "success"
	case r.Failed() && r <= WildcardsNotSupported:
		return failureNames[r-UnspecifiedError]
	}
	return fmt.Sprintf("reason 0x%02x", byte(r))
}

// returnCodes gives the meaning of each CONNACK code of MQTT 3.1 and 3.1.1.
var returnCodes = [...]Reason{Success, UnsupportedVersion, ClientIDNotValid, ServerUnavailable, BadUsernameOrPassword, NotAuthorized}

func (r Reason) returnCode() byte {
	for code, reason := range returnCodes {
		if reason == r {
			return byte(code)
		}
	}
	return ServerUnavailable.returnCode()
}

// Error is a breach of the protocol, or a refusal, with the reason to tell the peer.
type Error struct {
	Reason Reason
	Text   string
}

// Errorf returns an [*Error].
func Errorf(reason Reason, format string, args ...any) error {
	return &Error{Reason: reason, Text: fmt.Sprintf(format, args...)}
}

func (e *Error) Error() string { return e.Reason.String() + ": " + e.Text }
