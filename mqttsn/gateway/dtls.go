package gateway

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/pion/dtls/v3"
	"github.com/pion/logging"
)

// DTLS secures the gateway's port with DTLS 1.2, by pre-shared keys,
// certificates or both. A client id then belongs to the identity that connected
// with it, for as long as its session lasts.
type DTLS struct {
	// Keys maps each client's identity to its pre-shared key.
	Keys map[string][]byte
	// Certificates are the gateway's own.
	Certificates []tls.Certificate
	// ClientCAs, if set, makes a client with no key show a certificate that one of them signed.
	ClientCAs *x509.CertPool
}

// The CCM suites are the ones that small devices must have (RFC 7925).
var (
	keySuites = []dtls.CipherSuiteID{
		dtls.TLS_PSK_WITH_AES_128_GCM_SHA256, dtls.TLS_PSK_WITH_AES_128_CCM_8, dtls.TLS_PSK_WITH_AES_128_CCM,
	}
	certificateSuites = []dtls.CipherSuiteID{
		dtls.TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256, dtls.TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384,
		dtls.TLS_ECDHE_ECDSA_WITH_AES_128_CCM_8,
		dtls.TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256, dtls.TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384,
	}
)

func (d *DTLS) validate() error {
	switch {
	case len(d.Keys) == 0 && len(d.Certificates) == 0:
		return errors.New("dtls: needs keys or a certificate")
	case d.ClientCAs != nil && len(d.Certificates) == 0:
		return errors.New("dtls: clients' certificates can be checked only if the gateway has one too")
	}
	for _, identity := range slices.Sorted(maps.Keys(d.Keys)) {
		if identity == "" || len(d.Keys[identity]) == 0 {
			return fmt.Errorf("dtls.keys[%q]: neither an identity nor its key can be empty", identity)
		}
	}
	return nil
}

func (d *DTLS) options() []dtls.ServerOption {
	quiet := logging.NewDefaultLoggerFactory()
	quiet.DefaultLogLevel = logging.LogLevelDisabled
	options := []dtls.ServerOption{dtls.WithLoggerFactory(quiet)}
	var suites []dtls.CipherSuiteID
	if len(d.Keys) > 0 {
		keys := make(map[string][]byte, len(d.Keys))
		for identity, key := range d.Keys {
			keys[identity] = bytes.Clone(key)
		}
		suites = append(suites, keySuites...)
		options = append(options, dtls.WithPSK(func(identity []byte) ([]byte, error) {
			if key, ok := keys[string(identity)]; ok {
				return key, nil
			}
			return nil, errors.New("unknown identity")
		}))
	}
	if len(d.Certificates) > 0 {
		suites = append(suites, certificateSuites...)
		options = append(options, dtls.WithCertificates(d.Certificates...))
	}
	if d.ClientCAs != nil {
		// Requiring a certificate here would turn away the clients that have a key, so it is required after the handshake.
		options = append(options, dtls.WithClientCAs(d.ClientCAs), dtls.WithClientAuth(dtls.VerifyClientCertIfGiven))
	}
	return append(options, dtls.WithCipherSuites(suites...))
}

// identify tells the client of a finished handshake from all others, and gives
// the name that a [Permission] knows it by. Both are empty for one that proved nothing.
func identify(state dtls.State) (identity, name string) {
	if slices.Contains(keySuites, state.CipherSuiteID) {
		return "key " + string(state.IdentityHint), string(state.IdentityHint)
	}
	if len(state.PeerCertificates) > 0 {
		if certificate, err := x509.ParseCertificate(state.PeerCertificates[0]); err == nil {
			return fmt.Sprintf("certificate %q %q", certificate.Subject, certificate.DNSNames), certificate.Subject.CommonName
		}
	}
	return "", ""
}

// recordOverhead is a record's header, nonce and tag.
func recordOverhead(suite dtls.CipherSuiteID) int {
	if suite == dtls.TLS_PSK_WITH_AES_128_CCM_8 || suite == dtls.TLS_ECDHE_ECDSA_WITH_AES_128_CCM_8 {
		return 13 + 8 + 8
	}
	return 13 + 8 + 16
}
