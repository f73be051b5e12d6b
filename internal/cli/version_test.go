package cli

import (
	"runtime/debug"
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestVersionFallsBackOnTheCommit(t *testing.T) {
	const commit, unfilled = "0123456789abcdef0123456789abcdef01234567", "$"
	info := &debug.BuildInfo{Main: debug.Module{Version: "(devel)"}}
	assert.Equal(t, "devel", versionOf(info, unfilled))
	assert.Equal(t, "0123456789ab", versionOf(info, commit), "from an archive")
	info.Settings = []debug.BuildSetting{{Key: "vcs.revision", Value: commit}, {Key: "vcs.modified", Value: "true"}}
	assert.Equal(t, "0123456789ab+dirty", versionOf(info, unfilled))
	info.Main.Version = "v1.2.0"
	assert.Equal(t, "v1.2.0", versionOf(info, commit))
}
