package api

import (
	"net/http"
	"net/netip"
	"path"
	"reflect"
	"regexp"
	"strings"

	"github.com/danielgtaylor/huma/v2"

	"github.com/priodex/priodex/internal/api/access"
	"github.com/priodex/priodex/plan"
)

var pathParameter = regexp.MustCompile(`\{(\w+)\}`)

// problem is the shape of every error, as RFC 9457 defines it.
type problem struct {
	Status int    `json:"status"`
	Title  string `json:"title"`
	Detail string `json:"detail"`
}

// numberOrText describes a value such as 320000 or "320kbit".
type numberOrText struct{}

func (numberOrText) Schema(huma.Registry) *huma.Schema {
	return &huma.Schema{OneOf: []*huma.Schema{{Type: huma.TypeNumber}, {Type: huma.TypeString}}}
}

// describe builds the OpenAPI document from the route table and the Go types of its bodies.
func describe(version string) *huma.OpenAPI {
	schemas := newSchemas()
	content := func(body any) map[string]*huma.MediaType {
		if other, ok := body.(mediaType); ok {
			return map[string]*huma.MediaType{string(other): {}}
		}
		return map[string]*huma.MediaType{"application/json": {Schema: schemas.Schema(reflect.TypeOf(body), true, "")}}
	}
	document := &huma.OpenAPI{
		OpenAPI: "3.1.0", Info: &huma.Info{Title: "priodex coordinator", Version: version},
		Components: &huma.Components{Schemas: schemas, SecuritySchemes: map[string]*huma.SecurityScheme{"token": {Type: "http", Scheme: "bearer"}}},
	}
	failure := &huma.Response{Description: "A problem document", Content: map[string]*huma.MediaType{
		"application/problem+json": content(problem{})["application/json"],
	}}
	for _, rt := range append(routes(),
		route{method: http.MethodGet, path: "/healthz", summary: "Tell that the process is alive", response: health{}},
		route{method: http.MethodGet, path: "/readyz", summary: "Tell whether it can serve", response: health{}},
		route{method: http.MethodGet, path: "/metrics", role: access.Operator, summary: "Get Prometheus metrics", response: mediaType("text/plain")},
	) {
		operation := &huma.Operation{
			Method: rt.method, Path: rt.path, Summary: rt.summary, Parameters: parameters(rt),
			Responses: map[string]*huma.Response{"default": failure},
		}
		if rt.role != "" {
			operation.Security = []map[string][]string{{"token": {string(rt.role)}}}
		}
		if rt.request != nil {
			operation.RequestBody = &huma.RequestBody{Required: true, Content: content(rt.request)}
		}
		if rt.method == http.MethodPatch { // every field is optional there
			fields := *schemas.Schema(reflect.TypeOf(rt.request), false, "")
			fields.Required = nil
			operation.RequestBody.Content["application/json"].Schema = &fields
		}
		if rt.response == nil {
			operation.Responses["204"] = &huma.Response{Description: "Done"}
		} else {
			operation.Responses["200"] = &huma.Response{Description: "OK", Content: content(rt.response)}
		}
		document.AddOperation(operation)
	}
	return document
}

// delivery lists the values of a [plan.Delivery].
type delivery struct{}

func (delivery) Schema(huma.Registry) *huma.Schema {
	return &huma.Schema{Type: huma.TypeString, Enum: []any{string(plan.DeliverySample), string(plan.DeliveryLatest), string(plan.DeliveryAll)}}
}

func newSchemas() huma.Registry {
	schemas := huma.NewMapRegistry("#/components/schemas/", func(t reflect.Type, hint string) string {
		for t.Kind() == reflect.Pointer {
			t = t.Elem()
		}
		// Several packages have a Link, a Flow or a Report.
		owner := path.Base(t.PkgPath())
		return strings.ToUpper(owner[:1]) + owner[1:] + huma.DefaultSchemaNamer(t, hint)
	})
	for _, text := range []any{plan.Duration(0), netip.Addr{}, netip.AddrPort{}, netip.Prefix{}} {
		schemas.RegisterTypeAlias(reflect.TypeOf(text), reflect.TypeFor[string]())
	}
	for _, either := range []any{plan.Bandwidth(0), plan.Headroom{}, &plan.Headroom{}} {
		schemas.RegisterTypeAlias(reflect.TypeOf(either), reflect.TypeFor[numberOrText]())
	}
	schemas.RegisterTypeAlias(reflect.TypeFor[plan.Delivery](), reflect.TypeFor[delivery]())
	return schemas
}

func parameters(rt route) (all []*huma.Param) {
	text := &huma.Schema{Type: huma.TypeString}
	for _, match := range pathParameter.FindAllStringSubmatch(rt.path, -1) {
		all = append(all, &huma.Param{Name: match[1], In: "path", Required: true, Schema: text})
	}
	for _, name := range rt.query {
		all = append(all, &huma.Param{Name: name, In: "query", Schema: text})
	}
	return all
}
