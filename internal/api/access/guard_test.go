package access

import (
	"errors"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var home = netip.MustParseAddr("198.18.0.2")

func admit(g *Guard, authorization string, from netip.Addr) (Caller, error) {
	return g.Admit(&http.Request{Header: http.Header{"Authorization": {authorization}}}, from)
}

func statusOf(err error) int {
	if refusal, ok := errors.AsType[*Refusal](err); ok {
		return refusal.Status
	}
	return http.StatusOK
}

func TestAdmit(t *testing.T) {
	caller, err := admit(NewGuard(Settings{}, DefaultLimits()), "", home)
	require.NoError(t, err)
	assert.Equal(t, Operator, caller.Role, "with no tokens")

	guard := NewGuard(Settings{Tokens: []Token{token("ops", Operator), token("edge", Gateway)}}, DefaultLimits())
	caller, err = admit(guard, "bearer "+secretOf("edge"), netip.AddrFrom16(home.As16()))
	require.NoError(t, err)
	assert.Equal(t, []any{"edge", Gateway, home}, []any{caller.Name, caller.Role, caller.Address})
	for _, header := range []string{"", "Bearer", "Bearer ", "Basic " + secretOf("ops"), secretOf("ops"), "Bearer " + secretOf("ops") + "0"} {
		caller, err := admit(guard, header, home)
		require.Equal(t, http.StatusUnauthorized, statusOf(err), header)
		assert.NotContains(t, err.Error(), secretOf("ops"))
		assert.Error(t, caller.Require(Subscriber, Gateway, ""))
	}
}

func TestRateLimit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		guard := NewGuard(Settings{Tokens: []Token{token("ops", Operator)}}, Limits{RequestRate: 2, RequestBurst: 3})
		passed := func(header string, from netip.Addr) (count int) {
			for range 10 {
				if _, err := admit(guard, header, from); statusOf(err) != http.StatusTooManyRequests {
					count++
				}
			}
			return count
		}
		known := "Bearer " + secretOf("ops")
		assert.Equal(t, 3, passed("Bearer guess", home))
		assert.Equal(t, 3, passed(known, home), "strangers at the address take nothing from it")
		assert.Equal(t, 3, passed(known, home.Next()))
		time.Sleep(time.Second)
		assert.Equal(t, 2, passed(known, home))

		_, err := admit(guard, known, home)
		answer := httptest.NewRecorder()
		err.(http.Handler).ServeHTTP(answer, nil)
		assert.Equal(t, "1", answer.Header().Get("Retry-After"))
		assert.JSONEq(t, `{"status":429,"title":"Too Many Requests","detail":"more than 2 requests a second (limits.request_rate)"}`, answer.Body.String())
	})
}

func TestTheLimitersTableIsBoundedAndKeepsBusyCallers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		table, busy, address := limiter{rate: 1, burst: 1}, callerKey{token: "busy"}, home
		require.Zero(t, table.wait(busy))
		for i := range 3 * callersPerGeneration {
			if address = address.Next(); table.wait(callerKey{address: address}) != 0 {
				t.Fatal("a new caller was refused")
			}
			if i%1000 == 0 {
				require.NotZero(t, table.wait(busy))
			}
		}
		assert.LessOrEqual(t, len(table.recent)+len(table.older), 2*callersPerGeneration)
	})
}

func TestProtect(t *testing.T) {
	listed := Settings{Hosts: []string{"priodex.example"}, Origins: []string{"https://console.example"}}
	withTokens := Settings{Tokens: []Token{token("ops", Operator)}}
	for _, c := range []struct {
		name, request, origin, site string
		settings                    Settings
		want                        int
	}{
		{name: "curl", request: "POST 127.0.0.1:8080", want: 200},
		{name: "IPv6", request: "POST [::1]:8080", want: 200},
		{name: "the dashboard", request: "PATCH localhost:8080", origin: "http://localhost:8080", site: "same-origin", want: 200},
		{name: "a link from elsewhere", request: "GET localhost:8080", site: "cross-site", want: 200},
		{name: "a form elsewhere", request: "POST 127.0.0.1:8080", origin: "https://other.example", site: "cross-site", want: 403},
		{name: "another local port", request: "POST localhost:8080", origin: "http://localhost:3000", site: "same-site", want: 403},
		{name: "an old browser", request: "POST 127.0.0.1:8080", origin: "http://other.example", want: 403},
		{name: "a sandboxed frame", request: "POST 127.0.0.1:8080", origin: "null", want: 403},
		{name: "a script's read", request: "GET 127.0.0.1:8080", origin: "https://other.example", site: "cross-site", want: 403},
		{name: "rebinding", request: "GET other.example:8080", site: "same-origin", want: 403},
		{name: "a look-alike", request: "GET localhost.other.example", want: 403},
		{name: "a listed host", request: "POST Priodex.example.:8080", settings: listed, want: 200},
		{name: "any host with tokens", request: "POST site.example", settings: withTokens, want: 200},
		{name: "a listed origin", request: "POST 127.0.0.1", origin: "https://console.example", site: "cross-site", settings: listed, want: 200},
		{name: "its preflight", request: "OPTIONS 127.0.0.1", origin: "https://console.example", site: "cross-site", settings: listed, want: 204},
	} {
		method, host, _ := strings.Cut(c.request, " ")
		request, answer := httptest.NewRequest(method, "http://"+host+"/v1/plan", nil), httptest.NewRecorder()
		request.Header.Set("Origin", c.origin)
		request.Header.Set("Sec-Fetch-Site", c.site)
		reached := false
		NewGuard(c.settings, DefaultLimits()).Protect(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { reached = true })).ServeHTTP(answer, request)
		assert.Equal(t, c.want, answer.Code, c.name)
		assert.Equal(t, c.want == 200, reached, c.name)
		assert.Equal(t, c.origin == "https://console.example", answer.Header().Get("Access-Control-Allow-Origin") != "", c.name)
	}
}
