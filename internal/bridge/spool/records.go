package spool

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"go.etcd.io/bbolt"
)

// chunkBytes is small, since bbolt rewrites a chunk's neighbours with it.
const chunkBytes = 8 << 10

// load reads the topics and the journal into a spool that nobody else has yet.
func (f *file) load(s *Spool) error {
	bad := 0
	err := f.guard(func() error {
		return f.db.View(func(tx *bbolt.Tx) error {
			meta := tx.Bucket(metaBucket)
			switch found, _ := strconv.Atoi(string(meta.Get(formatKey))); {
			case found > format:
				return fmt.Errorf("%w: it has format %d, and this program reads up to %d", errNewer, found, format)
			case found < 1 || tx.Size() > f.size:
				return fmt.Errorf("%w: it has no format, or is cut short", errDamaged)
			}
			s.note = bytes.Clone(unseal(noteKey, meta.Get(noteKey)).rest)
			bad = loadTopics(tx, s) + loadJournal(tx, s)
			return nil
		})
	})
	if err == nil && bad > 0 {
		s.noteDamage(fmt.Errorf("%s has records that fail their checksum", f.path))
	}
	return err
}

func loadTopics(tx *bbolt.Tx, s *Spool) (bad int) {
	cursor := tx.Bucket(topicsBucket).Cursor()
	for key, value := cursor.First(); key != nil; key, value = cursor.Next() {
		d := unseal(key, value)
		of, name := d.bounds(), string(key)
		if d.failed {
			bad++
			of = boundsOfChunks(tx, name)
		}
		t := &Topic{Name: name, spool: s, head: of.head, chunked: of.chunked, end: of.chunked, oldest: of.oldest}
		if t.head.events > t.end.events {
			t.end = t.head
		}
		s.topics[name] = t
		if t.empty() {
			s.journaled[t] = struct{}{} // so that the next checkpoint forgets it
		}
	}
	return bad
}

// boundsOfChunks stands in for a topic's damaged record.
func boundsOfChunks(tx *bbolt.Tx, name string) (of bounds) {
	t, prefix, cursor := Topic{Name: name}, chunkPrefix(name), tx.Bucket(chunksBucket).Cursor()
	for key, value := cursor.Seek(prefix); bytes.HasPrefix(key, prefix); key, value = cursor.Next() {
		for d := unseal(key, value); d.more(); {
			e := d.entry()
			if of.chunked.events == 0 {
				of.head, of.oldest = t.before(e), e.At
			}
			of.chunked = e.end
		}
	}
	return of
}

func (t *Topic) before(e Entry) position {
	return position{e.end.events - 1, e.end.bytes - uint64(t.cost(e))}
}

func loadJournal(tx *bbolt.Tx, s *Spool) (bad int) {
	cursor := tx.Bucket(journalBucket).Cursor()
	for key, value := cursor.First(); key != nil; key, value = cursor.Next() {
		d := unseal(key, bytes.Clone(value))
		for s.journal += len(value); d.more(); {
			name, e := d.bytes(), d.entry()
			t := s.topics[string(name)]
			if t == nil {
				t = &Topic{Name: string(name), spool: s}
				t.head = t.before(e)
				t.end, s.topics[t.Name] = t.head, t
			}
			if s.journaled[t] = struct{}{}; e.end.events > t.end.events {
				if t.empty() {
					t.oldest = e.At
				}
				t.end, t.unchunked = e.end, append(t.unchunked, e)
			}
		}
		if d.failed {
			bad++
		}
	}
	return bad
}

func (f *file) commit(b *batch) error {
	if len(b.journal)+len(b.topics) == 0 && b.note == nil && f.db != nil {
		return nil
	}
	if f.db == nil {
		if err := f.create(b.note); err != nil {
			return err
		}
	}
	f.db.AllocSize = int(min(b.size/32, 16<<20))
	slices.SortFunc(b.topics, func(a, b topicChange) int { return strings.Compare(a.topic.Name, b.topic.Name) })
	return f.guard(func() error {
		return f.db.Update(func(tx *bbolt.Tx) error {
			f.size = tx.Size()
			for _, change := range b.topics {
				if err := putTopic(tx, change); err != nil {
					return err
				}
			}
			if err := putJournal(tx, b); err != nil {
				return err
			}
			return putNote(tx, b.note)
		})
	})
}

func putNote(tx *bbolt.Tx, note []byte) error {
	if note == nil {
		return nil
	}
	return tx.Bucket(metaBucket).Put(noteKey, seal(noteKey, bytes.Clone(note)))
}

func putJournal(tx *bbolt.Tx, b *batch) error {
	if b.checkpoint {
		if err := tx.DeleteBucket(journalBucket); err != nil {
			return err
		}
		_, err := tx.CreateBucket(journalBucket)
		return err
	}
	journal := tx.Bucket(journalBucket)
	journal.FillPercent = 1
	for entries := b.journal; len(entries) > 0; {
		var value []byte
		for ; len(entries) > 0 && len(value) < chunkBytes; entries = entries[1:] {
			value = appendEntry(appendBytes(value, entries[0].topic.Name), entries[0].Entry)
		}
		serial, err := journal.NextSequence()
		if err != nil {
			return err
		}
		key := binary.BigEndian.AppendUint64(nil, serial)
		if err := journal.Put(key, seal(key, value)); err != nil {
			return err
		}
	}
	return nil
}

func putTopic(tx *bbolt.Tx, change topicChange) error {
	name, chunks := change.topic.Name, tx.Bucket(chunksBucket)
	chunks.FillPercent = 0.9
	// Deleting moves a cursor, so the keys are gathered first.
	var passed [][]byte
	prefix, last, cursor := chunkPrefix(name), chunkKey(name, change.head.events), chunks.Cursor()
	for key, _ := cursor.Seek(prefix); bytes.HasPrefix(key, prefix) && (change.remove || bytes.Compare(key, last) <= 0); key, _ = cursor.Next() {
		passed = append(passed, key)
	}
	for _, key := range passed {
		if err := chunks.Delete(key); err != nil {
			return err
		}
	}
	if change.remove {
		return tx.Bucket(topicsBucket).Delete([]byte(name))
	}
	for entries := change.chunks; len(entries) > 0; {
		var value, key []byte
		for ; key == nil; entries = entries[1:] {
			if value = appendEntry(value, entries[0]); len(entries) == 1 || len(value) >= chunkBytes {
				key = chunkKey(name, entries[0].end.events)
			}
		}
		if err := chunks.Put(key, seal(key, value)); err != nil {
			return err
		}
	}
	return tx.Bucket(topicsBucket).Put([]byte(name), seal([]byte(name), appendBounds(nil, change.bounds)))
}

// read answers requests from the chunks, and counts the damaged ones that it passes over.
func (f *file) read(requests []request) (bad int, err error) {
	if f.db == nil {
		return 0, nil
	}
	err = f.guard(func() error {
		return f.db.View(func(tx *bbolt.Tx) error {
			cursor := tx.Bucket(chunksBucket).Cursor()
			for i := range requests {
				bad += requests[i].read(cursor)
			}
			return nil
		})
	})
	return bad, err
}

func (r *request) read(cursor *bbolt.Cursor) (bad int) {
	prefix := chunkPrefix(r.topic.Name)
	for key, value := cursor.Seek(chunkKey(r.topic.Name, r.from.events+1)); bytes.HasPrefix(key, prefix); key, value = cursor.Next() {
		d := unseal(key, value)
		for d.more() {
			if e := d.entry(); e.end.events > r.from.events {
				e.Data = bytes.Clone(e.Data)
				if r.entries, r.bytes = append(r.entries, e), r.bytes-r.topic.cost(e); r.bytes <= 0 {
					return bad
				}
			}
		}
		if d.failed {
			bad++
		}
	}
	return bad
}
