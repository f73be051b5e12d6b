package store

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding/unicode"
)

var records = map[string][]byte{
	"intent/<Küche>": []byte("{\"topic\":\"a&b\u2028\"}"), "null": []byte("null"),
	"spaced": []byte("{ }\n"), "binary": {0xff, 0}, "empty": {},
}

func backupOf(t testing.TB, records map[string][]byte) string {
	var out strings.Builder
	require.NoError(t, WriteBackup(&out, records))
	return out.String()
}

func TestABackupKeepsEveryByte(t *testing.T) {
	text := backupOf(t, records)
	assert.Contains(t, text, `{"key":"intent/<Küche>","value":{"topic":"a&b`)
	fromPowerShell, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(strings.ReplaceAll(text, "\n", "\r\n"))
	require.NoError(t, err)
	for _, saved := range []string{text, "\ufeff" + text + "\n", fromPowerShell} {
		got, err := ReadBackup(strings.NewReader(saved))
		require.NoError(t, err)
		assert.Equal(t, records, got)
	}
}

func TestABrokenBackupIsRefused(t *testing.T) {
	text := backupOf(t, records)
	for size := range len(text) - 1 {
		_, err := ReadBackup(strings.NewReader(text[:size]))
		require.Error(t, err, "cut to %d bytes", size)
	}
	for want, broken := range map[string]string{
		"checksum":      strings.Replace(text, "a&b", "a&c", 1),
		"newer release": strings.Replace(text, `"priodex_backup":1`, `"priodex_backup":2`, 1),
		"not a backup":  `{"status":401}`,
		"after the end": text + text,
	} {
		_, err := ReadBackup(strings.NewReader(broken))
		assert.ErrorContains(t, err, want)
	}
}

func TestRestoreReplacesOnlyWhenAsked(t *testing.T) {
	s, other := open(t, t.TempDir()), map[string][]byte{"policy": []byte("{}")}
	require.NoError(t, Restore(t.Context(), s, records, false))
	require.ErrorIs(t, Restore(t.Context(), s, other, false), ErrNotEmpty)
	assert.Equal(t, records, load(t, s))
	require.NoError(t, Restore(t.Context(), s, other, true))
	var out bytes.Buffer
	require.NoError(t, Backup(t.Context(), s, &out))
	assert.Equal(t, backupOf(t, other), out.String())
}

func TestAFailedBackupLeavesTheLastOne(t *testing.T) {
	path := filepath.Join(t.TempDir(), "nightly.jsonl")
	require.NoError(t, SaveBackup(path, records))
	require.Error(t, SaveBackup(path, map[string][]byte{"\xff": {}}))
	data, err := os.ReadFile(path)
	require.NoError(t, err)
	assert.Equal(t, backupOf(t, records), string(data))
}

func FuzzBackup(f *testing.F) {
	f.Add([]byte(backupOf(f, records)))
	f.Add([]byte(`{"a":"\u003c"}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		want, err := ReadBackup(bytes.NewReader(data))
		if err != nil {
			want = map[string][]byte{"any": append([]byte{}, data...)}
		}
		got, err := ReadBackup(strings.NewReader(backupOf(t, want)))
		require.NoError(t, err)
		require.Equal(t, want, got)
	})
}
