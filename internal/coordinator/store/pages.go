package store

import (
	"bytes"
	"encoding/binary"
	"hash/fnv"
	"os"
)

// The layout of a bbolt file, version 2, in the machine's byte order.
const (
	headerBytes  = 16 // of a page: id 8, flags 2, count 2, overflow 4
	elementBytes = 16
	bucketBytes  = 16 // of a bucket's value, before any inline page: root 8, sequence 8

	branchPage, leafPage, freelistPage = 0x01, 0x02, 0x10
	bucketElement                      = 0x01
	longFreelist                       = 0xffff

	metaRoot, metaFreelist, metaPages, metaTransaction, metaSum = 16, 32, 40, 48, 56
)

var native = binary.NativeEndian

// checkPages verifies the file's structure before bbolt walks it. bbolt trusts
// its pages: it would follow a loop until memory ran out, hand out a live page
// that a damaged free list names, and answer a damaged header by silently going
// back one commit.
func checkPages(path string, pageSize int) error {
	data, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	if pageSize < 512 || len(data) < 2*pageSize {
		return damaged("the file is cut short")
	}
	var meta []byte
	for _, candidate := range [][]byte{data[headerBytes:], data[pageSize+headerBytes:]} {
		sum := fnv.New64a()
		sum.Write(candidate[:metaSum])
		if sum.Sum64() != native.Uint64(candidate[metaSum:]) {
			return damaged("a header page fails its checksum")
		}
		if meta != nil && bytes.Equal(candidate[:metaSum], meta[:metaSum]) { // each has its own transaction
			return damaged("one header page is a copy of the other")
		}
		if meta == nil || native.Uint64(candidate[metaTransaction:]) > native.Uint64(meta[metaTransaction:]) {
			meta = candidate
		}
	}
	count := native.Uint64(meta[metaPages:])
	if count > uint64(len(data)/pageSize) {
		return damaged("the file is cut short")
	}
	file := pages{data: data, size: uint64(pageSize), used: make([]bool, count)}
	if !file.checkTree(native.Uint64(meta[metaRoot:]), nil) {
		return damaged("its tree of pages is broken")
	}
	if !file.checkFreelist(native.Uint64(meta[metaFreelist:])) {
		return damaged("its list of free pages is broken")
	}
	return nil
}

type pages struct {
	data []byte
	size uint64
	used []bool
}

// use marks a page, which must exist and have no other use.
func (p pages) use(id uint64) bool {
	if id < 2 || id >= uint64(len(p.used)) || p.used[id] {
		return false
	}
	p.used[id] = true
	return true
}

// take marks a page and its overflow, and returns their bytes or nil.
func (p pages) take(id uint64) []byte {
	if !p.use(id) || native.Uint64(p.data[id*p.size:]) != id {
		return nil
	}
	end := id + 1 + uint64(native.Uint32(p.data[id*p.size+12:]))
	for next := id + 1; next < end; next++ {
		if !p.use(next) {
			return nil
		}
	}
	return p.data[id*p.size : end*p.size]
}

// checkTree checks a page, whose first key must be the one that its parent gives.
func (p pages) checkTree(id uint64, first []byte) bool { return p.checkPage(p.take(id), first, false) }

func (p pages) checkPage(page, first []byte, inline bool) bool {
	if len(page) < headerBytes {
		return false
	}
	flags, count := native.Uint16(page[8:]), int(native.Uint16(page[10:]))
	isBranch := flags == branchPage && count > 0 && !inline
	if !isBranch && flags != leafPage || headerBytes+count*elementBytes > len(page) {
		return false
	}
	for i := range count {
		element := page[headerBytes+i*elementBytes:]
		word := func(n int) uint64 { return uint64(native.Uint32(element[4*n:])) }
		start, keySize, valueSize := word(1), word(2), word(3)
		if isBranch {
			start, keySize, valueSize = word(0), word(1), 0
		}
		if start+keySize+valueSize > uint64(len(element)) {
			return false
		}
		key, value := element[start:][:keySize], element[start+keySize:][:valueSize]
		switch {
		case i == 0 && first != nil && !bytes.Equal(key, first),
			isBranch && !p.checkTree(native.Uint64(element[8:]), key),
			!isBranch && word(0)&bucketElement != 0 && (inline || !p.checkBucket(value)):
			return false
		}
	}
	return true
}

func (p pages) checkBucket(value []byte) bool {
	if len(value) < bucketBytes {
		return false
	}
	if root := native.Uint64(value); root != 0 {
		return p.checkTree(root, nil)
	}
	return p.checkPage(value[bucketBytes:], nil, true)
}

func (p pages) checkFreelist(id uint64) bool {
	page := p.take(id)
	if page == nil || native.Uint16(page[8:]) != freelistPage {
		return false
	}
	count, ids := uint64(native.Uint16(page[10:])), page[headerBytes:]
	if count == longFreelist {
		count, ids = native.Uint64(ids), ids[8:]
	}
	if count > uint64(len(ids)/8) {
		return false
	}
	for i := range count {
		if !p.use(native.Uint64(ids[8*i:])) {
			return false
		}
	}
	return true
}
