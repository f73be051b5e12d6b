package access

import (
	"bytes"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/testenv/mqtttest"
)

func secretOf(name string) string { return name + "-0123456789abcdef" }

func token(name string, role Role, ids ...string) Token {
	return Token{Name: name, Role: role, Token: NewSecret(secretOf(name)), IDs: ids}
}

func TestValidate(t *testing.T) {
	tokens := func(list ...Token) Settings { return Settings{Tokens: list} }
	with := func(token Token, change func(*Token)) Settings { change(&token); return tokens(token) }
	for want, settings := range map[string]Settings{
		"tokens[1].name":                 tokens(token("a", Operator), token("a", Gateway)),
		"tokens[0].role: must be":        tokens(token("a", "admin")),
		"would not limit this token":     tokens(token("a", Operator, "x")),
		"tokens[0].ids[0]":               tokens(token("a", Subscriber, "a*b")),
		`"crew-7" overlaps "crew-*"`:     tokens(token("a", Subscriber, "crew-*", "crew-1"), token("b", Subscriber, "crew-7")),
		`"crew" overlaps "crew*"`:        tokens(token("crew", Subscriber), token("b", Subscriber, "crew*")),
		`is the same as that of "a"`:     tokens(token("a", Operator), Token{Name: "b", Role: Gateway, Token: NewSecret(secretOf("a"))}),
		"at least 16 characters":         with(token("a", Operator), func(t *Token) { t.Token = Secret{} }),
		"printable ASCII":                with(token("a", Operator), func(t *Token) { t.Token = NewSecret("two words and some more") }),
		"tokens[0].topics[0]":            with(token("a", Subscriber), func(t *Token) { t.Topics = []string{"a#"} }),
		"weight_budget: must be above 0": with(token("a", Subscriber), func(t *Token) { t.WeightBudget = new(0.0) }),
		"broker_users[0].password":       {BrokerUsers: []User{{Name: "a"}}},
		"hosts[0]":                       {Hosts: []string{"example.org:8080"}},
		"origins[0]":                     {Origins: []string{"https://example.org/"}},
	} {
		assert.ErrorContains(t, settings.Validate(), want)
	}
	assert.NoError(t, tokens(token("crew", Subscriber), token("b", Subscriber, "crew-*", "crew-1"), token("c", Operator)).Validate())
	assert.NoError(t, DefaultLimits().Validate())
	assert.ErrorContains(t, Limits{}.Validate(), "limits.request_rate: must be at least 1")
}

func TestSecretsNeverPrint(t *testing.T) {
	const secret = "hunter2"
	for _, value := range []any{
		NewSecret(secret), Settings{BrokerUsers: []User{{Password: NewSecret(secret)}}}, struct{ private Secret }{NewSecret(secret)},
		URL("mqtt://user:" + secret + "@host"), URL("mqtt://" + secret + "@host"), URL("user:" + secret + "@host"),
		URL("mqtt://user:%zz/@" + secret + "@host"), URL("user:" + secret + "://x@host"), URL("wss://host/mqtt?token=" + secret),
	} {
		var out bytes.Buffer
		fmt.Fprintf(&out, "%v %+v %#v %s %q", value, value, value, value, value)
		require.NoError(t, json.NewEncoder(&out).Encode(value))
		slog.New(slog.NewTextHandler(&out, nil)).Info("", "value", value)
		slog.New(slog.NewJSONHandler(&out, nil)).Info("", "value", value)
		assert.NotContains(t, out.String(), secret)
	}
	assert.Equal(t, "mqtts://[hidden]@host:8883", URL("mqtts://a:b@host:8883").String())
}

func TestSecretFromAFile(t *testing.T) {
	dir := t.TempDir()
	require.NoError(t, os.WriteFile(filepath.Join(dir, "saved"), []byte("\ufeffabc\r\n"), 0o600))
	require.NoError(t, os.WriteFile(filepath.Join(dir, "blank"), []byte("\n"), 0o600))
	secret := Secret{File: "saved"}
	require.NoError(t, secret.Resolve(dir))
	assert.Equal(t, "abc", secret.Reveal())
	assert.ErrorContains(t, (&Secret{File: "blank"}).Resolve(dir), "is empty")
	assert.ErrorIs(t, (&Secret{File: "absent"}).Resolve(dir), os.ErrNotExist)
}

func TestARenewedCertificateIsPickedUp(t *testing.T) {
	old, renewed := mqtttest.NewPKI(t), mqtttest.NewPKI(t)
	synctest.Test(t, func(t *testing.T) {
		server, err := TLS{Cert: old.CertFile, Key: old.KeyFile}.Server()
		require.NoError(t, err)
		served := func() []byte {
			time.Sleep(certificateRefresh)
			certificate, err := server.GetCertificate(&tls.ClientHelloInfo{})
			require.NoError(t, err)
			return certificate.Certificate[0]
		}
		first := served()
		require.NoError(t, os.Rename(renewed.CertFile, old.CertFile))
		assert.Equal(t, first, served(), "the key does not match yet")
		require.NoError(t, os.Rename(renewed.KeyFile, old.KeyFile))
		assert.NotEqual(t, first, served())
	})
}

func TestBadTLSFiles(t *testing.T) {
	a, b := mqtttest.NewPKI(t), mqtttest.NewPKI(t)
	for want, files := range map[string]TLS{
		"given together":     {Cert: a.CertFile},
		"does not match":     {Cert: a.CertFile, Key: b.KeyFile},
		"no PEM certificate": {CA: a.KeyFile},
		"not their text":     {Cert: a.CertFile, Key: "-----BEGIN PRIVATE KEY-----"},
	} {
		assert.ErrorContains(t, files.Resolve("."), want)
	}
}
