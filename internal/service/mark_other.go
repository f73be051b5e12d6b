//go:build !unix

package service

import "net"

func markAnswers(net.Listener, int) {}
