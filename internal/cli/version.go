package cli

import (
	"runtime/debug"
	"strings"
)

// version is set by the linker in packaged builds.
var version string

// archived is the commit, once git archive has filled it in.
const archived = "$Format:%H$"

// Version returns the release or commit that this binary was built from.
func Version() string {
	if version != "" {
		return version
	}
	info, _ := debug.ReadBuildInfo()
	return versionOf(info, archived)
}

func versionOf(info *debug.BuildInfo, commit string) string {
	const shown = 12
	var dirty string
	if info != nil {
		if v := info.Main.Version; v != "" && v != "(devel)" {
			return v
		}
		for _, setting := range info.Settings {
			if setting.Key == "vcs.revision" {
				commit = setting.Value
			} else if setting.Key == "vcs.modified" && setting.Value == "true" {
				dirty = "+dirty"
			}
		}
	}
	if strings.HasPrefix(commit, "$") { // built with -buildvcs=false, or from a bare copy of the files
		return "devel"
	}
	return commit[:min(len(commit), shown)] + dirty
}
