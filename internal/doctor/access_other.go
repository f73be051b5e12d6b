//go:build !unix

package doctor

import "os/user"

func mayWrite(*user.User, string) bool { return true }
