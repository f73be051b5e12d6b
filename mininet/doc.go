// Package mininet holds the tests of the experiment command beside it, a
// Python program that runs a scenario with the real binaries on an emulated
// network. See docs/experiments.md.
package mininet
