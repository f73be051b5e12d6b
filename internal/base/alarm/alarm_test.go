package alarm

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestLatestSettingRingsAndNeverEarly(t *testing.T) {
	rings := make(chan time.Time)
	a, err := New(func() { rings <- time.Now() })
	require.NoError(t, err)
	defer a.Close()
	for _, wait := range []time.Duration{-time.Second, 0, 5 * time.Millisecond} {
		a.Set(time.Hour)
		start := time.Now()
		a.Set(wait)
		assert.GreaterOrEqual(t, (<-rings).Sub(start), wait)
	}
}
