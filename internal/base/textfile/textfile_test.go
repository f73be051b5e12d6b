package textfile

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

func encode(t *testing.T, e encoding.Encoding, text string) []byte {
	data, err := e.NewEncoder().Bytes([]byte(text))
	require.NoError(t, err)
	return data
}

func TestEverySpellingGivesTheSameText(t *testing.T) {
	const text = "topic: Küche/🔥\nrate: 4\n"
	for _, e := range []encoding.Encoding{
		unicode.UTF8, unicode.UTF8BOM,
		unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM),
		unicode.UTF16(unicode.BigEndian, unicode.UseBOM), unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
	} {
		for _, end := range []string{"\n", "\r\n", "\r"} {
			got, err := Decode(encode(t, e, strings.ReplaceAll(text, "\n", end)))
			require.NoError(t, err, "%v %q", e, end)
			assert.Equal(t, text, string(got), "%v %q", e, end)
		}
	}
}

func TestRefusalsNameTheCause(t *testing.T) {
	for want, data := range map[string][]byte{
		"line 2: the byte 0xFC is not UTF-8": encode(t, charmap.Windows1252, "a\r\nKüche"),
		"UTF-32":                             encode(t, utf32.UTF32(utf32.LittleEndian, utf32.UseBOM), "a"),
		"line 1: a zero byte":                encode(t, utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM), "a"),
		"line 2: the UTF-16 text has an":     []byte("\xff\xfe\n\x00a"),
		"incomplete character":               []byte("\xff\xfe\x3d\xd8a\x00"),
		"office document":                    []byte("PK\x03\x04"),
	} {
		_, err := Decode(data)
		assert.ErrorContains(t, err, want)
	}
}

func TestReadStopsAtTheLimit(t *testing.T) {
	path := filepath.Join(t.TempDir(), "trace.csv")
	require.NoError(t, os.WriteFile(path, []byte("1234"), 0o600))
	text, err := Read(path, 4)
	require.NoError(t, err)
	assert.Equal(t, "1234", string(text))
	_, err = Read(path, 3)
	assert.ErrorContains(t, err, "trace.csv: the file is larger than the limit of 3 bytes")
}

func FuzzDecode(f *testing.F) {
	f.Add([]byte("\xff\xfea\x00\r\x00\n\x00"))
	f.Add([]byte("\xef\xbb\xbfa\r\nb"))
	f.Fuzz(func(t *testing.T, data []byte) {
		if text, err := Decode(data); err == nil {
			require.True(t, utf8.Valid(text))
			require.False(t, strings.ContainsAny(string(text), "\r\x00") || strings.HasPrefix(string(text), "\ufeff"))
		}
	})
}
