//go:build linux

package e2e

import (
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/priodex/priodex/internal/testenv"
)

func TestThePackagedServiceUnderSystemd(t *testing.T) {
	testenv.Need(t, "/usr/lib/systemd/systemd", "curl")
	guest := testenv.Guest{Systemd: true, Files: map[string]string{
		"priodex.deb": buildPackage(t), "run": filepath.Join("testdata", "packaged-service.sh"),
	}}
	assert.Contains(t, guest.Run(t, testenv.AwaitGuest+" && sh run"), "every step passed")
}
