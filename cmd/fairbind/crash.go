//go:build unix

package main

import (
	"os"
	"runtime/debug"
	"syscall"
)

// A panic or a fault would end the process with exit code 2, which means bad
// input here, and tells a service manager not to restart. This makes it end by
// SIGABRT, and with no core dump, which would hold keys. GOTRACEBACK overrides it.
func init() {
	if os.Getenv("GOTRACEBACK") == "" && syscall.Setrlimit(syscall.RLIMIT_CORE, new(syscall.Rlimit)) == nil {
		debug.SetTraceback("crash")
	}
}
