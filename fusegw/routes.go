package fusegw

import (
	"path"
	"slices"
)

// Route gives some spaces a store of their own.
type Route struct {
	// Spaces is a name, or a pattern as for path.Match.
	Spaces, Store string
}

// locationOf returns the store of a space.
func (o Options) locationOf(space string) string {
	for _, route := range o.Routes {
		if matches, _ := path.Match(route.Spaces, space); matches || route.Spaces == space {
			return route.Store
		}
	}
	return o.Store
}

// locations returns the stores that have the spaces in reach, each once.
func (o Options) locations() (all []string) {
	add := func(location string) {
		if !slices.Contains(all, location) {
			all = append(all, location)
		}
	}
	for _, space := range o.Spaces {
		add(o.locationOf(space))
	}
	if len(all) == 0 {
		add(o.Store)
		for _, route := range o.Routes {
			add(route.Store)
		}
	}
	return all
}
