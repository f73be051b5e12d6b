//go:build unix

package doctor

import (
	"os"
	"os/user"
	"slices"
	"strconv"
	"syscall"
)

// mayWrite goes by a file's mode. One that is missing is another check's business.
func mayWrite(who *user.User, path string) bool {
	info, err := os.Stat(path)
	if err != nil {
		return os.IsNotExist(err)
	}
	owner, mode := info.Sys().(*syscall.Stat_t), info.Mode()
	groups, _ := who.GroupIds() // with no list, only its own group counts
	switch {
	case who.Uid == strconv.Itoa(int(owner.Uid)):
		return mode&0o200 != 0
	case slices.Contains(append(groups, who.Gid), strconv.Itoa(int(owner.Gid))):
		return mode&0o020 != 0
	}
	return mode&0o002 != 0
}
