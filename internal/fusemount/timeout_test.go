package fusemount

import (
	"testing"
	"testing/fstest"
	"time"

	"github.com/stretchr/testify/require"
)

func TestTheHostsSettingsShapeTheRequestTimeout(t *testing.T) {
	for _, c := range []struct {
		standard, most string
		asked, want    time.Duration
	}{
		{"0", "0", 0, 0}, {"0", "0", time.Hour, time.Hour}, {"60", "0", 0, time.Minute}, {"60", "0", time.Hour, time.Hour},
		{"0", "60", 0, time.Minute}, {"600", "60", time.Hour, time.Minute}, {"1", "0", 0, MinRequestTimeout},
	} {
		sysctl := fstest.MapFS{"default_request_timeout": {Data: []byte(c.standard + "\n")}, "max_request_timeout": {Data: []byte(c.most + "\n")}}
		require.Equal(t, c.want, timeoutInForce(sysctl, c.asked), "%+v", c)
	}
}
