package dashboard

import (
	"io/fs"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func get(path, etag string) *httptest.ResponseRecorder {
	request, response := httptest.NewRequest(http.MethodGet, path, nil), httptest.NewRecorder()
	request.Header.Set("If-None-Match", etag)
	Handler().ServeHTTP(response, request)
	return response
}

func TestEveryFileHasATypeAndThePolicy(t *testing.T) {
	assets, err := fs.Glob(files, "assets/*")
	require.NoError(t, err)
	require.NotEmpty(t, assets)
	for _, name := range append(assets, "") {
		response := get("/"+name, "")
		assert.Equal(t, http.StatusOK, response.Code, name)
		assert.NotEmpty(t, response.Header().Get("Content-Type"), name)
		assert.Contains(t, response.Header().Get("Content-Security-Policy"), "default-src 'none'", name)
	}
}

func TestOnlyAnUnchangedFileComesFromTheCache(t *testing.T) {
	etag := get("/assets/main.js", "").Header().Get("ETag")
	assert.Equal(t, http.StatusNotModified, get("/assets/main.js", etag).Code)
	assert.Equal(t, http.StatusOK, get("/assets/api.js", etag).Code)
}

func TestNothingElseIsServed(t *testing.T) {
	for _, path := range []string{"/assets", "/assets/", "/assets/missing.js", "/assets/../dashboard.go"} {
		assert.Equal(t, http.StatusNotFound, get(path, "").Code, path)
	}
}
