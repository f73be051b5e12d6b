package spool

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"os"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.etcd.io/bbolt"
)

// sample has chunks, a journal, a head within a chunk, and a note.
func sample(t *testing.T) []byte {
	path := tempPath(t)
	r := openRig(t, path, 1e6)
	require.NoError(t, r.put("log", numbered(0, 1000, 50)...))
	require.NoError(t, r.put("alarm", "fire"))
	r.take("log", 10, true)
	r.do(func() { r.SetNote([]byte("note")) })
	require.NoError(t, r.Close())
	data, err := os.ReadFile(path)
	require.NoError(t, err)
	return data
}

func openCopy(t *testing.T, data []byte) *rig {
	path := tempPath(t)
	require.NoError(t, os.WriteFile(path, data, 0o600))
	return openRig(t, path, 1e6)
}

func TestFormat1Opens(t *testing.T) {
	packed, err := os.Open("testdata/format1.db.gz")
	require.NoError(t, err)
	defer packed.Close()
	unpacked, err := gzip.NewReader(packed)
	require.NoError(t, err)
	data, err := io.ReadAll(unpacked)
	require.NoError(t, err)
	r := openCopy(t, data)
	defer r.Close()
	assert.Equal(t, "note", string(r.Note()))
	assert.Equal(t, numbered(10, 990, 50), r.drain("log"))
	assert.Equal(t, []string{"fire"}, r.drain("alarm"))
}

func TestOneBadChunkCostsOnlyItsEvents(t *testing.T) {
	r := openCopy(t, bytes.ReplaceAll(sample(t), []byte(numbered(500, 1, 50)[0]), make([]byte, 50)))
	defer r.Close()
	events := r.drain("log")
	assert.Greater(t, len(events), 800)
	assert.True(t, slices.IsSorted(events))
	r.do(func() {
		assert.Equal(t, map[Loss]int{Damaged: 990 - len(events)}, r.lost)
		assert.ErrorContains(t, r.damage, "checksum")
	})
}

func TestDamageNeverInventsAnEventNorStopsNewOnes(t *testing.T) {
	good, random := sample(t), rand.New(rand.NewPCG(1, 1))
	written := numbered(0, 1000, 50)
	cases := [][]byte{{}, []byte("not a spool"), good[:len(good)/3], make([]byte, len(good))}
	for page := 0; page*4096 < len(good); page++ {
		bad := bytes.Clone(good)
		for i := range 64 {
			bad[page*4096+i] = byte(random.Uint32())
		}
		cases = append(cases, bad)
	}
	for i, data := range cases {
		t.Run(fmt.Sprint(i), func(t *testing.T) {
			t.Parallel()
			r := openCopy(t, data)
			events := r.drain("log")
			for _, event := range events {
				_, found := slices.BinarySearch(written, event)
				require.True(t, found, event)
			}
			require.NoError(t, r.put("new", "event"))
			r.do(func() { assert.True(t, len(events) >= 990 || r.damage != nil, "%d events, and no report", len(events)) })
			require.NoError(t, r.Close())
			r = openRig(t, r.Path, 1e6)
			assert.Equal(t, []string{"event"}, r.drain("new"))
			require.NoError(t, r.Close())
		})
	}
}

func TestFileInUseOrFromTheFutureIsLeftAlone(t *testing.T) {
	r := openCopy(t, sample(t))
	config := Config{Path: r.Path, Lock: new(sync.Mutex), Logger: slog.New(slog.DiscardHandler)}
	_, err := Open(config)
	require.ErrorContains(t, err, "in use")
	require.NoError(t, r.Close())

	db, err := bbolt.Open(r.Path, 0o600, nil)
	require.NoError(t, err)
	require.NoError(t, db.Update(func(tx *bbolt.Tx) error { return tx.Bucket(metaBucket).Put(formatKey, []byte("2")) }))
	require.NoError(t, db.Close())
	_, err = Open(config)
	require.ErrorContains(t, err, "newer version")
	assert.FileExists(t, r.Path)
}

func FuzzEntries(f *testing.F) {
	f.Add(appendEntry(nil, Entry{At: time.Now(), Data: []byte("fire"), end: position{1, 25}}))
	f.Fuzz(func(t *testing.T, data []byte) {
		for d := unseal(nil, seal(nil, bytes.Clone(data))); d.more(); {
			if e := d.entry(); !d.failed {
				again := (&decoder{rest: appendEntry(nil, e)}).entry()
				require.Equal(t, e.end, again.end)
				require.Equal(t, e.Data, again.Data)
			}
		}
	})
}
