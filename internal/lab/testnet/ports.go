package testnet

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"sync"
)

// Free ports are drawn from below the range that systems give to outgoing
// connections, so that a port stays free while its node is down.
const firstPort, lastPort = 10000, 26000

// claims keeps the last port of each block open for the life of the process.
// That marks the block as taken, for this process and for others.
var claims struct {
	sync.Mutex
	listeners []net.Listener
}

// freePorts returns the first of portsPerNode free ports on loopback.
func freePorts() (int, error) {
	listen := func(port int) (net.Listener, error) {
		return new(net.ListenConfig).Listen(context.Background(), "tcp", fmt.Sprintf("127.0.0.1:%d", port))
	}
	free := func(first int) bool {
		for port := first; port < first+portsPerNode-1; port++ {
			l, err := listen(port)
			if err != nil || l.Close() != nil {
				return false
			}
		}
		return true
	}
	for range 200 {
		first := firstPort + rand.IntN((lastPort-firstPort)/portsPerNode)*portsPerNode
		claim, err := listen(first + portsPerNode - 1)
		if err != nil {
			continue
		}
		claims.Lock()
		claims.listeners = append(claims.listeners, claim)
		claims.Unlock()
		if free(first) {
			return first, nil
		}
	}
	return 0, errors.New("found no free ports on loopback")
}
