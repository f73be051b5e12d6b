package ovsdb

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/testenv"
)

const sample = `{"headings":["name","ports","controller","fail_mode"],"data":[["br0",["uuid","p"],["set",[["uuid","c"],["uuid","d"]]],["set",[]]]]}
{"headings":["_uuid","target","type"],"data":[[["uuid","c"],"tcp:127.0.0.1:1",["set",[]]],[["uuid","d"],"ptcp:1",["set",[]]]]}
{"headings":["_uuid","name","interfaces","trunks"],"data":[[["uuid","p"],"up",["uuid","i"],["set",[5,6]]]]}
{"headings":["_uuid","name","ofport","options"],"data":[[["uuid","i"],"up",-1,["map",[["tos","inherit"]]]]]}`

func TestRowsAreJoined(t *testing.T) {
	bridges, err := parse([]byte(sample))
	require.NoError(t, err)
	bridge, port, i, ok := bridges.Port("up")
	require.True(t, ok)
	assert.Equal(t, []Controller{{"c", "tcp:127.0.0.1:1", true}, {"d", "ptcp:1", false}}, bridge.Controllers)
	assert.Empty(t, bridge.FailMode)
	assert.Equal(t, []string{"5", "6"}, port.Trunks)
	assert.Equal(t, "inherit", i.Options["tos"])
	assert.Zero(t, i.OFPort)
}

func TestAShellGetsTheWordsBack(t *testing.T) {
	assert.Equal(t, "[a b][it's][$HOME][][x=@q]", testenv.Run(t, "sh", "-c", Shell("printf", "[%s]", "a b", "it's", "$HOME", "", "x=@q")))
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(sample))
	f.Fuzz(func(t *testing.T, output []byte) {
		if bridges, err := parse(output); err != nil {
			require.Nil(t, bridges)
		}
	})
}
