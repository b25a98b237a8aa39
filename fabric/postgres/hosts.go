package postgres

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
)

// listAttempts returns the ways to connect, in order. A host has two if TLS is optional.
func listAttempts(c *pgconn.Config) []*pgconn.FallbackConfig {
	return append([]*pgconn.FallbackConfig{{Host: c.Host, Port: c.Port, TLSConfig: c.TLSConfig}}, c.Fallbacks...)
}

func setAttempts(c *pgconn.Config, all []*pgconn.FallbackConfig) {
	c.Host, c.Port, c.TLSConfig, c.Fallbacks = all[0].Host, all[0].Port, all[0].TLSConfig, all[1:]
}

// hostList pairs host with hostaddr. The address is dialled, and the name is for
// the certificate and the password file. It is empty without hostaddr.
type hostList struct{ names, addresses []string }

func (k keywords) hosts(outline *pgconn.Config) (h hostList, err error) {
	for _, attempt := range listAttempts(outline) {
		if strings.HasPrefix(attempt.Host, "@") {
			return h, refuse("host", "abstract sockets are not supported")
		}
		h.names = append(h.names, attempt.Host)
	}
	if k["hostaddr"] == "" {
		return hostList{}, nil
	}
	h.addresses = strings.Split(k["hostaddr"], ",")
	if len(h.names) == 1 && filepath.IsAbs(h.names[0]) { // as when no host is given
		h.names = slices.Repeat(h.names, len(h.addresses))
	}
	if len(h.names) != len(h.addresses) {
		return h, refuse("hostaddr", fmt.Sprintf("it has %d addresses for %d hosts", len(h.addresses), len(h.names)))
	}
	for i, address := range h.addresses {
		if _, err := netip.ParseAddr(address); err != nil && address != "" {
			return h, refuse("hostaddr", "it takes IP addresses")
		}
		if filepath.IsAbs(h.names[i]) {
			h.names[i] = cmp.Or(address, h.names[i])
		}
	}
	return h, nil
}

// nameIn returns the URL with a name for each address.
func (h hostList) nameIn(address string) string {
	if len(h.names) == 0 {
		return address
	}
	return with(address, "host", strings.Join(h.names, ","))
}

// redirect points each attempt at its host's address.
func (h hostList) redirect(c *pgconn.Config) {
	all := listAttempts(c)
	rest := all
	for i, address := range h.addresses {
		count := 1
		if len(all) > len(h.names) && !filepath.IsAbs(h.names[i]) {
			count = 2
		}
		for _, attempt := range rest[:count] {
			attempt.Host = cmp.Or(address, attempt.Host)
		}
		rest = rest[count:]
	}
	setAttempts(c, all)
}

// applyBalancing has each connection try the hosts, and a host's addresses, in an order of its own.
func (k keywords) applyBalancing(cfg *pgxpool.Config) {
	if !strings.EqualFold(k["load_balance_hosts"], "random") {
		return
	}
	lookUp := cfg.ConnConfig.LookupFunc
	cfg.ConnConfig.LookupFunc = func(ctx context.Context, host string) ([]string, error) {
		addresses, err := lookUp(ctx, host)
		shuffle(addresses)
		return addresses, err
	}
	shuffleHosts(&cfg.ConnConfig.Config) // for the connections outside the pool
	cfg.BeforeConnect = func(_ context.Context, c *pgx.ConnConfig) error {
		shuffleHosts(&c.Config)
		return nil
	}
}

// shuffleHosts keeps each host's attempts together and in order.
func shuffleHosts(c *pgconn.Config) {
	var hosts [][]*pgconn.FallbackConfig
	for _, attempt := range listAttempts(c) {
		if last := len(hosts) - 1; last >= 0 && hosts[last][0].Host == attempt.Host && hosts[last][0].Port == attempt.Port {
			hosts[last] = append(hosts[last], attempt)
		} else {
			hosts = append(hosts, []*pgconn.FallbackConfig{attempt})
		}
	}
	shuffle(hosts)
	setAttempts(c, slices.Concat(hosts...))
}

func shuffle[T any](list []T) {
	rand.Shuffle(len(list), func(i, j int) { list[i], list[j] = list[j], list[i] })
}
