package access

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"
	"time"
)

// TLS names the PEM files of one end of a connection.
type TLS struct {
	// Cert and Key are this end's own certificate chain and private key.
	Cert string `json:"cert,omitempty"`
	Key  string `json:"key,omitempty"`
	// CA holds the authorities to trust when dialling. The default is the system's.
	CA string `json:"ca,omitempty"`
}

// Resolve makes relative paths start at dir, and checks that the files can be used.
func (t *TLS) Resolve(dir string) error {
	t.Cert, t.Key, t.CA = resolve(dir, t.Cert), resolve(dir, t.Key), resolve(dir, t.CA)
	_, err := t.Client()
	return err
}

// Server returns the settings for a listener, or nil when there is no certificate.
func (t TLS) Server() (*tls.Config, error) {
	pair, err := t.keyPair()
	if pair == nil {
		return nil, err
	}
	return &tls.Config{
		MinVersion:     tls.VersionTLS12,
		GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return pair.current(), nil },
	}, nil
}

// Client returns the settings for dialling, or nil when no file is named.
func (t TLS) Client() (*tls.Config, error) {
	if t == (TLS{}) {
		return nil, nil
	}
	config := &tls.Config{MinVersion: tls.VersionTLS12}
	pair, err := t.keyPair()
	if err != nil {
		return nil, err
	}
	if pair != nil {
		config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return pair.current(), nil }
	}
	if t.CA != "" {
		pem, err := os.ReadFile(t.CA)
		if err != nil {
			return nil, fmt.Errorf("ca: %w", err)
		}
		if config.RootCAs = x509.NewCertPool(); !config.RootCAs.AppendCertsFromPEM(pem) {
			return nil, fmt.Errorf("ca: %q holds no PEM certificate", t.CA)
		}
	}
	return config, nil
}

func (t TLS) keyPair() (*keyPair, error) {
	if t.Cert == "" && t.Key == "" {
		return nil, nil
	}
	if t.Cert == "" || t.Key == "" {
		return nil, errors.New("cert and key must be given together")
	}
	if strings.Contains(t.Key+t.Cert+t.CA, "-----BEGIN") {
		return nil, errors.New("give the paths of PEM files, not their text")
	}
	pair := &keyPair{files: t}
	if err := pair.load(); err != nil {
		return nil, fmt.Errorf("cert and key: %w", err)
	}
	return pair, nil
}

// keyPair follows a certificate that is renewed on disk.
type keyPair struct {
	files       TLS
	mu          sync.Mutex
	certificate *tls.Certificate
	loaded      time.Time
}

const certificateRefresh = time.Minute

func (p *keyPair) load() error {
	p.loaded = time.Now()
	certificate, err := tls.LoadX509KeyPair(p.files.Cert, p.files.Key)
	if err == nil {
		p.certificate = &certificate
	}
	return err
}

func (p *keyPair) current() *tls.Certificate {
	p.mu.Lock()
	defer p.mu.Unlock()
	if time.Since(p.loaded) >= certificateRefresh {
		_ = p.load() // half way through a renewal, the old pair serves on
	}
	return p.certificate
}
