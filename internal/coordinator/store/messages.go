package store

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"sync"
)

// Retained messages and kept sessions have a file of their own, since they change
// far more often than the coordinator's state, and stay local when that is in etcd.
const (
	messagesFileName = "messages.db"
	// MessagesPrefix starts their keys, which tells them apart in a backup.
	MessagesPrefix = "messages/"
)

// OpenMessages is [Open] for the messages in dir.
func OpenMessages(dir string) (Store, error) { return openFile(filepath.Join(dir, messagesFileName)) }

// OpenMessagesLater is OpenMessages that makes no folder or file until there is something to keep.
func OpenMessagesLater(dir string) (Store, error) {
	if hasMessages(dir) {
		return OpenMessages(dir)
	}
	return &unopened{dir: dir}, nil
}

type unopened struct {
	dir    string
	mu     sync.Mutex
	opened Store
}

func (u *unopened) Load(ctx context.Context) (map[string][]byte, error) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.opened == nil {
		return map[string][]byte{}, nil
	}
	return u.opened.Load(ctx)
}

func (u *unopened) Commit(ctx context.Context, changes []Change) (err error) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if len(changes) == 0 {
		return nil
	}
	if u.opened == nil {
		if hasMessages(u.dir) {
			return fmt.Errorf("another process has put its messages in %s", u.dir)
		}
		if u.opened, err = OpenMessages(u.dir); err != nil {
			return err
		}
	}
	return u.opened.Commit(ctx, changes)
}

func (u *unopened) Close() error {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.opened == nil {
		return nil
	}
	return u.opened.Close()
}

func hasMessages(dir string) bool {
	_, err := os.Lstat(filepath.Join(dir, messagesFileName))
	return !errors.Is(err, fs.ErrNotExist)
}

// ReadAll is [Read] for the state and the messages in dir. A gateway's folder has only the latter.
func ReadAll(dir string) (map[string][]byte, error) {
	records, err := Read(dir)
	if !hasMessages(dir) || err != nil && !errors.Is(err, fs.ErrNotExist) {
		return records, err
	}
	all, err := readFile(filepath.Join(dir, messagesFileName))
	if err == nil {
		maps.Copy(all, records)
	}
	return all, err
}

// Split divides the records of a backup.
func Split(records map[string][]byte) (state, messages map[string][]byte) {
	state, messages = map[string][]byte{}, map[string][]byte{}
	for key, value := range records {
		if strings.HasPrefix(key, MessagesPrefix) {
			messages[key] = value
		} else {
			state[key] = value
		}
	}
	return state, messages
}

// RestoreAll is [Restore] for the state and the messages in dir.
func RestoreAll(ctx context.Context, dir string, records map[string][]byte, replace bool) (err error) {
	state, messages := Split(records)
	stateStore, err := Open(dir)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, stateStore.Close()) }()
	if len(messages) == 0 && !hasMessages(dir) {
		return Restore(ctx, stateStore, state, replace)
	}
	messageStore, err := OpenMessages(dir)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, messageStore.Close()) }()
	if old, err := messageStore.Load(ctx); err != nil {
		return err
	} else if len(old) > 0 && !replace {
		return ErrNotEmpty
	}
	if err := Restore(ctx, stateStore, state, replace); err != nil {
		return err
	}
	return Restore(ctx, messageStore, messages, true)
}
