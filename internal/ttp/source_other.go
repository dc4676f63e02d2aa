//go:build !linux

package ttp

import "net"

func learnDestinations(*net.UDPConn) {}
