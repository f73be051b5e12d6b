package store

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc64"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
)

const (
	fileName = "state.db"
	// lockWait covers a predecessor that was killed a moment ago and is still closing its files.
	lockWait = 200 * time.Millisecond
	sumBytes = 8
)

// Each record's value starts with a checksum of key and value. The digest is
// the sum of those checksums, which shows a record that has gone missing.
var (
	recordsBucket, metaBucket = []byte("records"), []byte("meta")
	formatKey, digestKey      = []byte("format"), []byte("digest")
	crcTable                  = crc64.MakeTable(crc64.ECMA)
)

// folder is a Store in a bbolt file. A commit is atomic.
type folder struct {
	path string
	db   *bbolt.DB
	// opened is the file that db has open.
	opened fs.FileInfo

	mu sync.Mutex
	// broken is set once bbolt has panicked. It may then hold its own locks for ever.
	broken error
}

// Open verifies the store in dir and locks it, making an empty one if there is none.
func Open(dir string) (Store, error) { return openFile(filepath.Join(dir, fileName)) }

func openFile(path string) (Store, error) {
	f := &folder{path: path}
	if _, err := os.Lstat(f.path); errors.Is(err, fs.ErrNotExist) {
		if err := create(f.path); err != nil {
			return nil, f.explain(err)
		}
	}
	if _, err := readFile(path); err != nil {
		return nil, err
	}
	err := f.survive(func() (err error) {
		if f.opened, err = os.Stat(f.path); err != nil {
			return err
		}
		f.db, err = bbolt.Open(f.path, 0o600, &bbolt.Options{Timeout: lockWait, FreelistType: bbolt.FreelistMapType})
		return err
	})
	if err != nil {
		return nil, f.explain(err)
	}
	return f, nil
}

// Read verifies the store in dir and returns its records. It writes nothing.
func Read(dir string) (map[string][]byte, error) { return readFile(filepath.Join(dir, fileName)) }

func readFile(path string) (records map[string][]byte, err error) {
	f := &folder{path: path}
	err = f.survive(func() error {
		if info, err := os.Stat(f.path); err != nil {
			return err
		} else if info.Size() == 0 {
			return damaged("the file is empty") // bbolt would take it for a new store
		}
		if f.db, err = bbolt.Open(f.path, 0, &bbolt.Options{Timeout: lockWait, ReadOnly: true}); err != nil {
			return openError(err)
		}
		defer f.db.Close()
		if err := checkPages(f.path, f.db.Info().PageSize); err != nil {
			return err
		}
		records, err = f.records()
		return err
	})
	return records, f.explain(err)
}

// openError tells what the system refused from what bbolt found wrong with the file.
func openError(err error) error {
	if _, fromSystem := errors.AsType[syscall.Errno](err); fromSystem || errors.Is(err, bolterrors.ErrTimeout) {
		return err
	}
	return damaged("%v", err)
}

// create builds the file under another name, so that a crash never leaves a
// half-made store, and an empty or unstamped file always means damage.
func create(path string) error {
	dir := filepath.Dir(path)
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	draft := path + ".new-" + rand.Text()
	defer os.Remove(draft)
	db, err := bbolt.Open(draft, 0o600, nil)
	if err != nil {
		return err
	}
	err = db.Update(func(tx *bbolt.Tx) error {
		if _, err := tx.CreateBucket(recordsBucket); err != nil {
			return err
		}
		meta, err := tx.CreateBucket(metaBucket)
		if err != nil {
			return err
		}
		return errors.Join(meta.Put(formatKey, []byte(strconv.Itoa(Format))), meta.Put(digestKey, make([]byte, sumBytes)))
	})
	if err = errors.Join(err, db.Close()); err != nil {
		return err
	}
	// A link cannot replace the store of a process that got there first. Not every file system has links.
	if err := os.Link(draft, path); err != nil && !errors.Is(err, fs.ErrExist) {
		if err := os.Rename(draft, path); err != nil {
			return err
		}
	}
	_ = syncDir(filepath.Dir(dir)) // matters only if we made dir, and then we can read its parent
	return syncDir(dir)
}

func syncDir(dir string) error {
	if runtime.GOOS == "windows" {
		return nil // it cannot sync a folder
	}
	file, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(file.Sync(), file.Close())
}

func (f *folder) Load(context.Context) (records map[string][]byte, err error) {
	err = f.survive(func() error {
		records, err = f.records()
		return err
	})
	return records, f.explain(err)
}

func (f *folder) records() (map[string][]byte, error) {
	records := map[string][]byte{}
	err := f.db.View(func(tx *bbolt.Tx) error {
		bucket, digest, err := openBuckets(tx)
		if err != nil {
			return err
		}
		err = bucket.ForEach(func(key, stored []byte) error {
			if len(stored) < sumBytes || sumOf(stored) != checksum(key, stored[sumBytes:]) {
				return damaged("the record %.80q fails its checksum", key)
			}
			digest -= sumOf(stored)
			records[string(key)] = bytes.Clone(stored[sumBytes:])
			return nil
		})
		if err == nil && digest != 0 {
			return damaged("records are missing")
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return records, nil
}

func (f *folder) Commit(ctx context.Context, changes []Change) error {
	if err := ctx.Err(); err != nil || len(changes) == 0 {
		return err
	}
	return f.explain(f.survive(func() error {
		// A write to a file that has lost its name would succeed, and be gone at the next start.
		if now, err := os.Stat(f.path); err != nil || !os.SameFile(now, f.opened) {
			return errors.New("the file was removed or replaced while in use; take a backup through the API, and restore it")
		}
		return f.db.Update(func(tx *bbolt.Tx) error { return apply(tx, changes) })
	}))
}

func apply(tx *bbolt.Tx, changes []Change) error {
	bucket, digest, err := openBuckets(tx)
	if err != nil {
		return err
	}
	// bbolt splits pages only on commit, so a large batch out of order takes quadratic time.
	changes = slices.Clone(changes)
	slices.SortStableFunc(changes, func(a, b Change) int { return strings.Compare(a.Key, b.Key) })
	for _, change := range changes {
		key := []byte(change.Key)
		if old := bucket.Get(key); old != nil {
			digest -= sumOf(old)
		}
		if change.Value == nil {
			err = bucket.Delete(key)
		} else {
			sum := checksum(key, change.Value)
			digest += sum
			err = bucket.Put(key, append(binary.BigEndian.AppendUint64(nil, sum), change.Value...))
		}
		if err != nil {
			return fmt.Errorf("the record %.80q: %w", key, err)
		}
	}
	return tx.Bucket(metaBucket).Put(digestKey, binary.BigEndian.AppendUint64(nil, digest))
}

func (f *folder) Close() error { return f.explain(f.survive(f.db.Close)) }

func openBuckets(tx *bbolt.Tx) (records *bbolt.Bucket, digest uint64, err error) {
	meta := tx.Bucket(metaBucket)
	if meta == nil {
		return nil, 0, damaged("it has no format stamp")
	}
	if err := CheckFormat(string(meta.Get(formatKey))); err != nil {
		return nil, 0, err
	}
	records, stored := tx.Bucket(recordsBucket), meta.Get(digestKey)
	if records == nil || len(stored) != sumBytes {
		return nil, 0, damaged("records are missing")
	}
	return records, sumOf(stored), nil
}

func sumOf(stored []byte) uint64 { return binary.BigEndian.Uint64(stored) }

func checksum(key, value []byte) uint64 {
	return crc64.Update(crc64.Update(uint64(len(key)), crcTable, key), crcTable, value)
}

// survive turns bbolt's panics, and faults in its memory map, into errors.
func (f *folder) survive(use func() error) (err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.broken != nil {
		return f.broken
	}
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			f.broken = damaged("%.200v", cause)
			err = f.broken
		}
	}()
	return use()
}

// ErrInUse means that another process has the store open.
var ErrInUse = errors.New("another process has it open")

func (f *folder) explain(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, bolterrors.ErrTimeout):
		err = ErrInUse
	case errors.Is(err, errDamaged):
		err = fmt.Errorf("%w; move the file aside and run `coordinator restore` with a backup", err)
	}
	return fmt.Errorf("store %s: %w", f.path, err)
}
