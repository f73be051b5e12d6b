package table_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/cli/table"
)

func TestTextStaysText(t *testing.T) {
	results := table.New("topic", "share", "delay")
	results.Add("=cmd()", table.Percent(0.5), -1.25)
	results.Add("a\x1b[2J", table.Percent(1), table.Optional(nil, 1))

	var text, csv strings.Builder
	require.NoError(t, results.WriteText(&text))
	require.NoError(t, results.WriteCSV(&csv))
	assert.Equal(t, ""+
		"topic      share   delay\n"+
		"=cmd()     50.0%  -1.250\n"+
		`a\x1b[2J  100.0%       -`+"\n", text.String())
	assert.Equal(t, "topic,share,delay\n'=cmd(),0.5,-1.25\na\x1b[2J,1,\n", csv.String())
}
