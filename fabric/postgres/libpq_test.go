package postgres

import (
	"crypto/tls"
	"fmt"
	"net"
	"os"
	"os/user"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"
)

const unreached = "postgres://u:secret@127.0.0.1:1/d?"

func TestLibpqKeywordsConnect(t *testing.T) {
	name := shared.Database(t)
	t.Setenv("PGDATESTYLE", "German")
	t.Setenv("PGTZ", "default")
	t.Setenv("PGHOSTADDR", "127.0.0.1")
	_, port, _ := net.SplitHostPort(shared.Address)
	s := connect(t, "postgres://fabric@/"+name+"?port="+port+"&keepalives=1&keepalives_idle=30&keepalives_interval=7&keepalives_count=3"+
		"&tcp_user_timeout=5000&gssencmode=prefer&gsslib=gssapi&gssdelegation=0&krbsrvname=postgres&sslcompression=0&requiressl=0&sslmode=disable"+
		"&replication=off&client_encoding=auto&fallback_application_name=spare&load_balance_hosts=random&ssl_min_protocol_version=TLSv1.3&requirepeer=other")
	conn, err := s.db.pool.Acquire(t.Context())
	require.NoError(t, err)
	defer conn.Release()
	session := conn.Conn().PgConn()
	require.Equal(t, "spare", session.ParameterStatus("application_name"))
	require.Contains(t, session.ParameterStatus("DateStyle"), "German")
	for option, want := range map[int]int{unix.TCP_KEEPIDLE: 30, unix.TCP_KEEPINTVL: 7, unix.TCP_KEEPCNT: 3, unix.TCP_USER_TIMEOUT: 5000} {
		require.NoError(t, control(session.Conn(), func(fd int) error {
			got, err := unix.GetsockoptInt(fd, unix.IPPROTO_TCP, option)
			require.Equal(t, want, got)
			return err
		}))
	}
}

func TestWhatCannotBeHonouredIsRefusedByName(t *testing.T) {
	t.Setenv("HOME", t.TempDir())
	for keyword, value := range map[string]string{
		"gssencmode": "require", "gssdelegation": "1", "replication": "database", "client_encoding": "LATIN1", "load_balance_hosts": "round",
		"scram_client_key": "secret", "scram_server_key": "secret", "oauth_issuer": "x", "oauth_client_id": "x", "oauth_client_secret": "secret",
		"oauth_scope": "x", "keepalives_idle": "soon", "hostaddr": "127.0.0.1,127.0.0.2", "requiressl": "1", "sslcompression": "yes", "host": "@abstract",
		"ssl_min_protocol_version": "SSLv3", "ssl_max_protocol_version": "TLSv1.1", "sslcrl": "/none", "sslcrldir": "/none", "sslmode": "maybe",
	} {
		_, err := parse(unreached + keyword + "=" + value)
		require.ErrorContains(t, err, keyword)
		require.NotContains(t, err.Error(), "=secret")
		require.NotContains(t, err.Error(), ":secret")
	}
	t.Setenv("PGGSSENCMODE", "require")
	_, err := parse(unreached)
	require.ErrorContains(t, err, "PGGSSENCMODE")
	_, err = parse(unreached + "gssencmode=disable")
	require.NoError(t, err, "the URL comes first")
}

func TestHostaddrIsDialledAndHostIsVerified(t *testing.T) {
	t.Setenv("HOME", t.TempDir())
	for address, want := range map[string]string{
		"postgres://a:1,a:2/d?hostaddr=127.0.0.1,::1&sslmode=verify-full": "127.0.0.1:1/a ::1:2/a ",
		"postgres://a:1,b:2/d?hostaddr=,127.0.0.2":                        "a:1/a a:1 127.0.0.2:2/b 127.0.0.2:2 ",
		"port=1,2 hostaddr=127.0.0.1,127.0.0.2 sslmode=require":           "127.0.0.1:1/ 127.0.0.2:2/ ",
		"host=/dir,b port=1 hostaddr=,127.0.0.2":                          "/dir:1 127.0.0.2:1/b 127.0.0.2:1 ",
	} {
		cfg, err := parse(address)
		require.NoError(t, err, address)
		got := ""
		for _, attempt := range listAttempts(&cfg.ConnConfig.Config) {
			got += fmt.Sprint(attempt.Host, ":", attempt.Port)
			if attempt.TLSConfig != nil {
				got += "/" + attempt.TLSConfig.ServerName
			}
			got += " "
		}
		require.Equal(t, want, got, address)
	}
}

func TestAServiceMayComeFromTheSystemsFile(t *testing.T) {
	dir := t.TempDir()
	t.Setenv("HOME", dir)
	t.Setenv("PGSYSCONFDIR", dir)
	require.NoError(t, os.WriteFile(filepath.Join(dir, "pg_service.conf"), []byte("[s]\nhostaddr=127.0.0.2\nssl_max_protocol_version=TLSv1.2\n"), 0o600))
	cfg, err := parse("postgres://?service=s")
	require.NoError(t, err)
	require.Equal(t, "127.0.0.2", cfg.ConnConfig.Host)
	require.EqualValues(t, tls.VersionTLS12, cfg.ConnConfig.TLSConfig.MaxVersion)
}

func TestRequirepeerChecksWhoListens(t *testing.T) {
	me, err := user.Current()
	require.NoError(t, err)
	listener, err := new(net.ListenConfig).Listen(t.Context(), "unix", filepath.Join(t.TempDir(), "s"))
	require.NoError(t, err)
	defer listener.Close()
	for _, peer := range []string{me.Username, "another"} {
		cfg, err := parse(unreached + "requirepeer=" + peer)
		require.NoError(t, err)
		conn, err := cfg.ConnConfig.DialFunc(t.Context(), "unix", listener.Addr().String())
		if peer == me.Username {
			require.NoError(t, err)
			require.NoError(t, conn.Close())
		} else {
			require.ErrorContains(t, err, "requirepeer")
		}
	}
}
