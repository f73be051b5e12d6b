// Package narrow joins two network namespaces by a slow link, for tests on Linux.
package narrow
