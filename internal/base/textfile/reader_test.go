package textfile

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/stretchr/testify/require"
)

// The text is moved across the end of a chunk, one byte at a time.
func FuzzReaderEqualsDecode(f *testing.F) {
	for _, seed := range []string{"a\r\nb\r\rc", "é€😀\r\n😀", "a\nb\xe9\n", "\n\x00"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		for shift := range min(len(text), 16) + 1 {
			wide := []byte{0xff, 0xfe}
			for _, unit := range utf16.Encode([]rune(strings.Repeat("\n", chunkBytes/2-1-shift) + text)) {
				wide = binary.LittleEndian.AppendUint16(wide, unit)
			}
			for _, data := range [][]byte{[]byte(strings.Repeat("\n", chunkBytes-shift) + text), wide} {
				want, wantErr := Decode(data)
				got, err := io.ReadAll(NewReader(bytes.NewReader(data)))
				require.Equal(t, fmt.Sprint(wantErr), fmt.Sprint(err))
				require.True(t, err != nil || bytes.Equal(want, got), "shifted by %d", shift)
			}
		}
	})
}
