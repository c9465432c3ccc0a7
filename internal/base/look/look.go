// Package look holds what the project's web pages share: their style, their icon, and
// the headers that keep scripts and other sites out of them.
package look

import (
	"embed"
	"net/http"
)

const policy = "default-src 'none'; style-src 'self'; img-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"

//go:embed style.css icon.svg
var assets embed.FS

// Site adds style.css and icon.svg to a site's routes, and the headers to all its answers.
func Site(mux *http.ServeMux, cacheControl string) http.Handler {
	for _, name := range []string{"style.css", "icon.svg"} {
		mux.HandleFunc("GET /"+name, func(w http.ResponseWriter, r *http.Request) { http.ServeFileFS(w, r, assets, name) })
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy", policy)
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Referrer-Policy", "no-referrer")
		w.Header().Set("Cache-Control", cacheControl)
		mux.ServeHTTP(w, r)
	})
}
