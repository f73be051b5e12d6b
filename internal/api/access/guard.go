package access

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
)

// Guard stands in front of the API. It is safe for concurrent use.
type Guard struct {
	// tokens is indexed by a hash under a random key, so the time that a lookup
	// takes says nothing about any token, however many there are.
	tokens         map[string]*Token
	hashKey        []byte
	hosts, origins []string
	crossOrigin    http.CrossOriginProtection
	limiter        limiter
}

// NewGuard returns the guard for valid settings and limits.
func NewGuard(settings Settings, limits Limits) *Guard {
	g := &Guard{
		tokens: map[string]*Token{}, hashKey: []byte(rand.Text()), hosts: settings.Hosts, origins: settings.Origins,
		limiter: limiter{rate: limits.RequestRate, burst: limits.RequestBurst},
	}
	for _, token := range settings.Tokens {
		g.tokens[g.hash(token.Token.Reveal())] = new(token.withDefaults())
	}
	return g
}

func (g *Guard) hash(token string) string {
	mac := hmac.New(sha256.New, g.hashKey)
	mac.Write([]byte(token))
	return string(mac.Sum(nil))
}

// Admit identifies the sender of a request from an address, and counts the
// request against its rate. The error is a [*Refusal].
func (g *Guard) Admit(r *http.Request, from netip.Addr) (Caller, error) {
	caller := Caller{Address: from.Unmap().WithZone("")}
	scheme, secret, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	isBearer := strings.EqualFold(scheme, "Bearer")
	if len(g.tokens) == 0 {
		caller.Role = Operator
	} else if token := g.tokens[g.hash(strings.TrimSpace(secret))]; isBearer && token != nil {
		caller.Name, caller.Role, caller.token = token.Name, token.Role, token
	}
	// Strangers have a bucket apart, and cannot use up that of a token at their address.
	if wait := g.limiter.wait(callerKey{caller.Name, caller.Address}); wait > 0 {
		return Caller{}, &Refusal{Status: http.StatusTooManyRequests, RetryAfter: wait,
			Detail: fmt.Sprintf("more than %d requests a second (limits.request_rate)", g.limiter.rate)}
	}
	switch {
	case caller.Role != "":
		return caller, nil
	case isBearer:
		return Caller{}, &Refusal{Status: http.StatusUnauthorized, Detail: "the token is not one of access.tokens"}
	}
	return Caller{}, &Refusal{Status: http.StatusUnauthorized, Detail: "send a token in the header Authorization: Bearer TOKEN"}
}

// Protect keeps web pages of other sites from driving next, whether they call
// across origins or point their own DNS name at this machine.
func (g *Guard) Protect(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		refuse := func(format string, arg string) {
			(&Refusal{Status: http.StatusForbidden, Detail: fmt.Sprintf(format, arg)}).ServeHTTP(w, r)
		}
		if host := (&url.URL{Host: r.Host}).Hostname(); !g.knowsHost(host) {
			refuse("the host name %.255q is not in access.hosts", host)
			return
		}
		if len(g.origins) > 0 {
			w.Header().Add("Vary", "Origin")
		}
		origin := r.Header.Get("Origin")
		if containsFold(g.origins, origin) {
			if answerCORS(w, r, origin) {
				return
			}
		} else if g.crossOrigin.Check(r) != nil || origin != "" && g.crossOrigin.Check(asWrite(r)) != nil {
			refuse("the request comes from a page on another origin, %.255q, which is not in access.origins", origin)
			return
		}
		next.ServeHTTP(w, r)
	})
}

// asWrite has a script's read judged as strictly as a write. A browser would
// hide the answer from the script, but the work and the open stream are real.
func asWrite(r *http.Request) *http.Request {
	return &http.Request{Method: http.MethodPost, Host: r.Host, URL: r.URL, Header: r.Header}
}

func (g *Guard) knowsHost(host string) bool {
	if len(g.tokens) > 0 && len(g.hosts) == 0 {
		return true // a page that rebinds its name still has no token
	}
	if _, err := netip.ParseAddr(host); err == nil {
		return true
	}
	host = strings.TrimSuffix(host, ".")
	return host == "" || strings.EqualFold(host, "localhost") || containsFold(g.hosts, host)
}

// answerCORS lets a trusted page read the answer, and reports whether the request was only a preflight.
func answerCORS(w http.ResponseWriter, r *http.Request, origin string) bool {
	header := w.Header()
	header.Set("Access-Control-Allow-Origin", origin)
	header.Set("Access-Control-Expose-Headers", "Retry-After")
	if r.Method != http.MethodOptions {
		return false
	}
	header.Set("Access-Control-Allow-Methods", "GET, POST, PUT, PATCH, DELETE")
	header.Set("Access-Control-Allow-Headers", "Authorization, Content-Type")
	header.Set("Access-Control-Max-Age", "600")
	w.WriteHeader(http.StatusNoContent)
	return true
}

func containsFold(list []string, text string) bool {
	return slices.ContainsFunc(list, func(item string) bool { return strings.EqualFold(item, text) })
}
