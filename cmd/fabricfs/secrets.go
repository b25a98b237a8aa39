package main

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/fabricfs/fabricfs/internal/location"
)

// Anyone can read a process's arguments, and only its user its environment. So a
// URL with a password travels in the flag's variable.
const (
	storeVariable = "FABRICFS_STORE"
	routeVariable = "FABRICFS_ROUTE"
	// routeSeparator is no comma, since a URL with several hosts has those.
	routeSeparator = ";"
)

func hasSecret(store string) bool { return location.Redact(store) != store }

// variables returns the environment variables that replace --store, --route and --remote.
func (p *storeFlags) variables(show func(store string) string) []string {
	routes := make([]string, len(p.routes))
	for i, route := range p.routes {
		routes[i] = show(route)
	}
	return []string{storeVariable + "=" + show(p.store), routeVariable + "=" + strings.Join(routes, routeSeparator), "FABRICFS_REMOTE=" + show(p.remote)}
}

// hideSecrets re-executes the program without those flags, if they have a password.
func (p *storeFlags) hideSecrets() error {
	args, secret := slices.Clone(os.Args), false
	take := func(flag, value string) {
		if i := slices.Index(args, flag+"="+value); i > 0 {
			args, secret = slices.Delete(args, i, i+1), secret || hasSecret(value)
		} else if i := slices.Index(args, value); i > 0 && args[i-1] == flag {
			args, secret = slices.Delete(args, i-1, i+1), secret || hasSecret(value)
		}
	}
	take("--store", p.store)
	take("--remote", p.remote)
	for _, route := range p.routes {
		take("--route", route)
	}
	if !secret {
		return nil
	}
	self, err := os.Executable()
	if err == nil {
		err = p.export()
	}
	if err != nil {
		return err
	}
	return syscall.Exec(self, args, os.Environ())
}

// pathVariables returns the standard variables that name a file or a directory.
func pathVariables() []string {
	names := []string{
		"PGPASSFILE", "PGSERVICEFILE", "PGSYSCONFDIR", "PGSSLROOTCERT", "PGSSLCERT", "PGSSLKEY", "PGSSLCRL", "PGSSLCRLDIR",
		"AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "AWS_CA_BUNDLE", "AWS_WEB_IDENTITY_TOKEN_FILE", "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE",
	}
	for _, prefix := range [...]string{"OTEL_EXPORTER_OTLP_", "OTEL_EXPORTER_OTLP_TRACES_", "OTEL_EXPORTER_OTLP_METRICS_"} {
		names = append(names, prefix+"CERTIFICATE", prefix+"CLIENT_CERTIFICATE", prefix+"CLIENT_KEY")
	}
	return names
}

// export puts the stores in the environment, for processes that may run in another directory.
func (p *storeFlags) export() error {
	variables := p.variables(func(store string) string { return store })
	for _, name := range pathVariables() {
		if path, err := filepath.Abs(os.Getenv(name)); err == nil && os.Getenv(name) != "" && os.Getenv(name) != "system" {
			variables = append(variables, name+"="+path)
		}
	}
	for _, variable := range variables {
		name, value, _ := strings.Cut(variable, "=")
		if err := os.Setenv(name, value); err != nil {
			return err
		}
	}
	return nil
}
