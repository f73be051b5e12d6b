package api

import (
	"compress/gzip"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/plan"
)

func TestEachCompressedPieceIsReadableAtOnceAndTheWholeIsGzip(t *testing.T) {
	recorder := httptest.NewRecorder()
	body := newBodyWriter(recorder, &http.Request{Header: http.Header{"Accept-Encoding": {"br, gzip"}}})
	piece := strings.Repeat("event: assignment\n", 100)
	assert.Less(t, body.write([]byte(piece)), len(piece)/10)

	reader, err := gzip.NewReader(recorder.Body)
	require.NoError(t, err)
	first := make([]byte, len(piece))
	_, err = io.ReadFull(reader, first)
	require.NoError(t, err)
	assert.Equal(t, piece, string(first))

	body.write([]byte("last"))
	body.end()
	rest, err := io.ReadAll(reader) // which checks the sum and the size
	require.NoError(t, err)
	assert.Equal(t, "last", string(rest))
}

func TestOpenAPIListsTheDeliveries(t *testing.T) {
	fields := describe("test").Components.Schemas.Map()["PlanSubscription"].Properties
	assert.Equal(t, []any{"sample", "latest", "all"}, fields["delivery"].Enum)
	assert.Contains(t, fields, "max_rate")
}

func TestNewsStaysWithinItsShareOfALink(t *testing.T) {
	var news turns
	now, narrow := time.Now(), plan.LinkPlan{Name: "narrow", Bandwidth: 320_000}
	const oneSecond = 800 - newsOverhead // 2% of 40,000 bytes
	for i := range 10 {
		assert.Equal(t, time.Duration(i)*time.Second-newsBurst, news.take(now, narrow, oneSecond).Sub(now))
	}
	assert.False(t, news.take(now, plan.LinkPlan{Name: "other", Bandwidth: 320_000}, oneSecond).After(now))
}
