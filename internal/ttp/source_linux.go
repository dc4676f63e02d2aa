package ttp

import (
	"net"
	"syscall"
)

// learnDestinations makes each packet come with the address that it was sent to. Handed back, that
// becomes the answer's source; on a machine with several addresses, a client would drop any other.
func learnDestinations(conn *net.UDPConn) {
	raw, err := conn.SyscallConn()
	if err != nil || !conn.LocalAddr().(*net.UDPAddr).IP.IsUnspecified() {
		return
	}
	_ = raw.Control(func(fd uintptr) {
		if syscall.SetsockoptInt(int(fd), syscall.IPPROTO_IPV6, syscall.IPV6_RECVPKTINFO, 1) != nil {
			_ = syscall.SetsockoptInt(int(fd), syscall.IPPROTO_IP, syscall.IP_PKTINFO, 1)
		}
	})
}
