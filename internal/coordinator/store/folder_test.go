package store

import (
	"bytes"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.etcd.io/bbolt"

	"github.com/priodex/priodex/internal/testenv"
)

func open(t testing.TB, dir string) Store {
	s, err := Open(dir)
	require.NoError(t, err)
	t.Cleanup(func() { s.Close() })
	return s
}

func load(t testing.TB, s Store) map[string][]byte {
	records, err := s.Load(t.Context())
	require.NoError(t, err)
	return records
}

// churn commits random batches, and applies them to want.
func churn(t testing.TB, s Store, random *rand.Rand, want map[string][]byte, batches int) {
	for range batches {
		var changes []Change
		for range 1 + random.IntN(60) {
			change := Change{Key: fmt.Sprint("intent/", random.IntN(150))}
			if random.IntN(4) == 0 {
				delete(want, change.Key)
			} else {
				size := []int{0, 40, 300, 300, 300, 9000}[random.IntN(6)]
				change.Value = bytes.Repeat([]byte{byte(random.Uint32())}, size)
				want[change.Key] = change.Value
			}
			changes = append(changes, change)
		}
		require.NoError(t, s.Commit(t.Context(), changes))
	}
}

// sample returns the bytes of a well-used store, and its records.
func sample(t testing.TB) ([]byte, map[string][]byte) {
	dir, want := t.TempDir(), map[string][]byte{}
	s := open(t, dir)
	churn(t, s, rand.New(rand.NewPCG(1, 1)), want, 5)
	require.NoError(t, s.Close())
	data, err := os.ReadFile(filepath.Join(dir, fileName))
	require.NoError(t, err)
	return data, want
}

func TestEveryCommitSurvivesReopening(t *testing.T) {
	dir, want, random := filepath.Join(t.TempDir(), "new", "folder"), map[string][]byte{}, rand.New(rand.NewPCG(2, 2))
	for range 15 {
		s := open(t, dir)
		require.Equal(t, want, load(t, s))
		churn(t, s, random, want, 3)
		require.NoError(t, s.Close())
	}
	files, err := os.ReadDir(dir)
	require.NoError(t, err)
	assert.Len(t, files, 1)
}

func TestAFailedCommitChangesNothing(t *testing.T) {
	s := open(t, t.TempDir())
	require.Error(t, s.Commit(t.Context(), []Change{{"a", []byte("1")}, {string(bytes.Repeat([]byte("k"), 40_000)), []byte("2")}}))
	assert.Empty(t, load(t, s))
}

func TestASecondOpenerIsRefused(t *testing.T) {
	dir := t.TempDir()
	open(t, dir)
	_, err := Open(dir)
	assert.ErrorIs(t, err, ErrInUse)
}

func TestReadMakesNoStore(t *testing.T) {
	_, err := Read(t.TempDir())
	assert.ErrorIs(t, err, os.ErrNotExist)
}

func TestEditsBehindOurBack(t *testing.T) {
	for want, edit := range map[string]func(*bbolt.Tx) error{
		"newer release, in format 2": func(tx *bbolt.Tx) error { return tx.Bucket(metaBucket).Put(formatKey, []byte("2")) },
		"no format stamp":            func(tx *bbolt.Tx) error { return tx.DeleteBucket(metaBucket) },
		"records are missing":        func(tx *bbolt.Tx) error { return tx.Bucket(recordsBucket).Delete([]byte("a")) },
		`"b" fails its checksum`: func(tx *bbolt.Tx) error {
			return tx.Bucket(recordsBucket).Put([]byte("b"), tx.Bucket(recordsBucket).Get([]byte("a")))
		},
	} {
		dir := t.TempDir()
		s := open(t, dir)
		require.NoError(t, s.Commit(t.Context(), []Change{{"a", []byte("1")}}))
		require.NoError(t, s.Close())
		db, err := bbolt.Open(filepath.Join(dir, fileName), 0, nil)
		require.NoError(t, err)
		require.NoError(t, db.Update(edit))
		require.NoError(t, db.Close())
		_, err = Open(dir)
		assert.ErrorContains(t, err, want)
	}
}

// refusedOrIntact reports whether a file is refused as damaged. Otherwise it must hold all of want.
func refusedOrIntact(t testing.TB, dir string, data []byte, want map[string][]byte) bool {
	require.NoError(t, os.WriteFile(filepath.Join(dir, fileName), data, 0o600))
	got, err := Read(dir)
	if err != nil {
		require.ErrorIs(t, err, errDamaged)
		return true
	}
	require.True(t, maps.EqualFunc(want, got, bytes.Equal), "the store opened with other records")
	return false
}

func TestDamageIsNeverMistakenForState(t *testing.T) {
	whole, want := sample(t)
	dir, page, random := t.TempDir(), os.Getpagesize(), rand.New(rand.NewPCG(3, 3))
	for _, size := range []int{0, 1, 100, page, 2 * page, 5 * page} {
		assert.True(t, refusedOrIntact(t, dir, whole[:size], want), "cut to %d bytes", size)
	}
	assert.True(t, refusedOrIntact(t, dir, make([]byte, len(whole)), want), "all zeros")
	for _, at := range []int{headerBytes + metaRoot, page + headerBytes + metaRoot} {
		data := bytes.Clone(whole)
		data[at]++
		assert.True(t, refusedOrIntact(t, dir, data, want), "one header; bbolt alone would use the other")
	}
	for _, at := range []int{0, page} {
		data := bytes.Clone(whole)
		copy(data[at+headerBytes:at+page], whole[page-at+headerBytes:])
		assert.True(t, refusedOrIntact(t, dir, data, want), "one header written over the other")
	}

	trials, refused := 150, 0
	if testenv.Long() {
		trials = 20_000
	}
	used := len(bytes.TrimRight(whole, "\x00")) / page
	for range trials {
		data, at := bytes.Clone(whole), random.IntN(used)*page
		switch random.IntN(4) {
		case 0:
			clear(data[at : at+page])
		case 1:
			copy(data[at+8:at+page], whole[random.IntN(used)*page+8:])
		case 2:
			data[at+random.IntN(page)] ^= 1 << random.IntN(8)
		default:
			data[at+random.IntN(80)] ^= 1 << random.IntN(8)
		}
		if refusedOrIntact(t, dir, data, want) {
			refused++
		}
	}
	assert.Greater(t, refused, trials/5, "the rest fell on free pages")
}

func TestAFileCutWhileOpenGivesAnError(t *testing.T) {
	dir := t.TempDir()
	s := open(t, dir)
	churn(t, s, rand.New(rand.NewPCG(4, 4)), map[string][]byte{}, 2)
	require.NoError(t, os.Truncate(filepath.Join(dir, fileName), 0))
	_, err := s.Load(t.Context())
	assert.ErrorIs(t, err, errDamaged)
	assert.ErrorIs(t, s.Commit(t.Context(), []Change{{Key: "a"}}), errDamaged)
	assert.ErrorIs(t, s.Close(), errDamaged)
}

func TestNothingIsAcknowledgedIntoARemovedFile(t *testing.T) {
	dir := t.TempDir()
	s := open(t, dir)
	require.NoError(t, s.Commit(t.Context(), []Change{{"a", []byte("1")}}))
	require.NoError(t, os.Remove(filepath.Join(dir, fileName)))
	assert.ErrorContains(t, s.Commit(t.Context(), []Change{{"b", []byte("2")}}), "removed or replaced")
	assert.Len(t, load(t, s), 1, "a backup can still be taken")
}

func FuzzDamage(f *testing.F) {
	whole, want := sample(f)
	dir := f.TempDir()
	f.Add(uint16(3), uint16(10), []byte{0xff, 0xff})
	f.Fuzz(func(t *testing.T, page, offset uint16, patch []byte) {
		data := bytes.Clone(whole)
		copy(data[(int(page)*os.Getpagesize()+int(offset))%len(data):], patch)
		refusedOrIntact(t, dir, data, want)
	})
}
