package config

import (
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/testenv"
)

func keysOf(t reflect.Type) (keys []string) {
	switch t.Kind() {
	case reflect.Pointer, reflect.Slice, reflect.Map:
		return keysOf(t.Elem())
	case reflect.Struct:
		known := fieldsOf(t)
		for i, name := range known.names {
			keys = append(append(keys, name), keysOf(t.FieldByIndex(known.indexes[i]).Type)...)
		}
	}
	return keys
}

func TestTheManualHasEveryKeyAndAValidExample(t *testing.T) {
	data, err := os.ReadFile(filepath.Join(testenv.Root(), "docs", "configuration.md"))
	require.NoError(t, err)
	manual := strings.NewReplacer("## ", "`", "\n", "`\n", " and ", "` `", "`{", "`", ": ", "`").Replace(string(data))
	for _, key := range keysOf(reflect.TypeFor[File]()) {
		assert.True(t, strings.Contains(manual, "`"+key+"`"), "docs/configuration.md lacks the key %s", key)
	}
	_, example, _ := strings.Cut(string(data), "```yaml\n")
	example, _, _ = strings.Cut(example, "```")
	assert.Len(t, mustParse(t, example).Subscribers, 1)
}
