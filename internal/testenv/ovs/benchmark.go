package ovs

import (
	"os"
	"os/exec"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/testenv"
)

// Experiment is [testenv.Isolated] for a top-level benchmark. The body runs
// once, whatever b.N is, and gives its results through b.ReportMetric.
func Experiment(b *testing.B, body func(b *testing.B)) {
	b.Helper()
	const variable = "PRIODEX_EXPERIMENT"
	defer b.ReportMetric(0, "ns/op")
	if os.Getenv(variable) != "" {
		testenv.Run(b, "ip", "link", "set", "lo", "up")
		testenv.Run(b, "mount", "-t", "tmpfs", "tmpfs", "/run")
		body(b)
		return
	}
	testenv.NeedRoot(b)
	testenv.Need(b, "unshare", "ip", "ovs-vswitchd")
	command := exec.Command("unshare", "--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc",
		os.Args[0], "-test.run=^$", "-test.bench=^"+b.Name()+"$", "-test.benchtime=1x")
	command.Env = append(os.Environ(), variable+"=1")
	output, err := command.CombinedOutput()
	require.NoError(b, err, "%s", output)
	for line := range strings.Lines(string(output)) {
		if words := strings.Fields(line); strings.HasPrefix(line, b.Name()) {
			for i := 2; i+1 < len(words); i += 2 {
				value, err := strconv.ParseFloat(words[i], 64)
				require.NoError(b, err, "%s", output)
				b.ReportMetric(value, words[i+1])
			}
		}
	}
}
