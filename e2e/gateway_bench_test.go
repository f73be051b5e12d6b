package e2e

import (
	"path/filepath"
	"runtime"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/priodex/priodex/internal/testenv"
)

func TestGatewayBenchmarkMeasuresEachSubject(t *testing.T) {
	if !testenv.Long() || runtime.GOOS != "linux" {
		t.Skip("it loads every core of a Linux machine; run it with `make test-long`")
	}
	testenv.NeedRoot(t)
	testenv.Need(t, "mosquitto")
	table := testenv.Run(t, "go", "run", filepath.Join(testenv.Root(), "mqttsn", "internal", "bench"), "--subscribers=10", "--trial=500ms", "--light=200ms", "--subjects=priodex,paced,bare")
	for _, subject := range []string{"priodex", "paced", "bare"} {
		assert.Regexp(t, `10 +`+subject+` +[1-9]\d+ +0\.\d\d% +[\d.]+ ms +[\d.]+ ms`, table)
	}
}
