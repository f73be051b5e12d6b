package config

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/api/wire"
	"github.com/priodex/priodex/plan"
)

func TestDecodeJSONNamesEachField(t *testing.T) {
	err := DecodeJSON([]byte(`{"subscriber": 7, "subscriptions": [{"topic": "a"}, {"utility": {"wieght": 1}}]}`), new(wire.Intent))
	assert.Equal(t, []*plan.FieldError{
		{Path: "subscriber", Problem: `expected text, found "7"`},
		{Path: "subscriptions[1].utility.wieght", Problem: `unknown key; did you mean "weight"?`},
	}, FieldErrors(err))
	for _, body := range []string{"", "null", "[]", "{} {}", "subscriber: a", "{\"subscriber\": \"\xff\"}"} {
		assert.Error(t, DecodeJSON([]byte(body), new(wire.Intent)), body)
	}
}

func TestNestingIsRefusedJustPastItsLimit(t *testing.T) {
	nested := func(depth int) []byte { return []byte(strings.Repeat("[", depth) + strings.Repeat("]", depth)) }
	assert.NoError(t, DecodeJSON(nested(maxDepth), new(json.RawMessage)))
	assert.ErrorContains(t, DecodeJSON(nested(maxDepth+1), new(json.RawMessage)), tooDeep)
}

func TestAPatchLeavesTheOriginalAlone(t *testing.T) {
	original := plan.Link{Name: "radio", Buffer: 9, Overhead: new(49), Switch: &plan.SwitchPort{DPID: "1", Port: 2}}
	patched := original
	require.NoError(t, DecodeJSON([]byte(`{"overhead": 7, "switch": {"port": 3}, "buffer": null}`), &patched))
	assert.Equal(t, plan.Link{Name: "radio", Overhead: new(7), Switch: &plan.SwitchPort{DPID: "1", Port: 3}}, patched)
	assert.Equal(t, plan.Link{Name: "radio", Buffer: 9, Overhead: new(49), Switch: &plan.SwitchPort{DPID: "1", Port: 2}}, original)
}

func TestARequestOpensNoFile(t *testing.T) {
	var broker Broker
	require.NoError(t, DecodeJSON([]byte(`{"password": {"file": "decode_test.go"}}`), &broker))
	assert.Empty(t, broker.Password.Reveal())
}

// Whatever both decoders accept, they must read alike.
func FuzzDecodeJSON(f *testing.F) {
	f.Add(`{"subscriber": "a\n\ud83d\udd25", "ports": [1, 2], "ttl": "1m", "subscriptions": [{"topic": "a", "utility": {"weight": 1e-3, "points": [[0.5, 1]]}, "qos": 1}]}`)
	f.Fuzz(func(t *testing.T, body string) {
		var ours, theirs wire.Intent
		if DecodeJSON([]byte(body), &ours) == nil && json.Unmarshal([]byte(body), &theirs) == nil {
			require.Equal(t, theirs, ours)
		}
	})
}
