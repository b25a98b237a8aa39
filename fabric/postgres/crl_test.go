package postgres

import (
	"crypto/tls"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/fabricfs/fabricfs/internal/testenv"
)

// makeCertificates numbers no list, so openssl writes them in version 1.
const makeCertificates = `
new() { openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=$1 -keyout $1.key -out $1.crt "${@:2}"; }
ca() { openssl ca -config ca.conf -cert $1.crt -keyfile $1.key "${@:2}"; }
printf '[ca]\ndefault_ca=c\n[c]\ndatabase=index\ndefault_md=sha256\ndefault_crl_days=1\n' > ca.conf; : > index
new root; new other; new server -CA root.crt -CAkey root.key -addext subjectAltName=IP:127.0.0.1
mkdir clear revoked home home/.postgresql
ca root -gencrl -out clear/list.crl; ca other -gencrl -out other.crl
ca root -gencrl -crl_lastupdate 20200101000000Z -crl_nextupdate 20200102000000Z -out expired.crl
ca root -revoke server.crt; ca root -gencrl -out revoked/list.crl
openssl rehash clear revoked; cp revoked/list.crl home/.postgresql/root.crl`

func TestARevokedServerIsRefused(t *testing.T) {
	testenv.NeedPrograms(t, "openssl", "bash")
	t.Chdir(t.TempDir())
	output, err := exec.CommandContext(t.Context(), "bash", "-ec", makeCertificates).CombinedOutput()
	require.NoError(t, err, "%s", output)
	certificate, err := tls.LoadX509KeyPair("server.crt", "server.key")
	require.NoError(t, err)
	listener, err := tls.Listen("tcp", "127.0.0.1:0", &tls.Config{Certificates: []tls.Certificate{certificate}})
	require.NoError(t, err)
	defer listener.Close()
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			_, _ = conn.Read(make([]byte, 1))
			_ = conn.Close()
		}
	}()
	handshake := func(parameters string) error {
		cfg, err := parse(unreached + "sslrootcert=root.crt&" + parameters)
		if err != nil {
			return err
		}
		conn, err := new(net.Dialer).DialContext(t.Context(), "tcp", listener.Addr().String())
		require.NoError(t, err)
		defer conn.Close()
		return tls.Client(conn, cfg.ConnConfig.Copy().TLSConfig).HandshakeContext(t.Context())
	}
	for _, mode := range []string{"sslmode=require&", "sslmode=verify-ca&", "sslmode=verify-full&"} {
		t.Setenv("HOME", t.TempDir())
		for _, parameters := range []string{"sslkeylogfile=keys", "sslcrl=clear/list.crl", "sslcrldir=clear", "sslcrl=other.crl&sslcrldir=clear"} {
			require.NoError(t, handshake(mode+parameters), parameters)
		}
		for parameters, cause := range map[string]string{
			"sslcrl=revoked/list.crl": "is revoked", "sslcrldir=revoked": "is revoked", "sslcrl=other.crl": "no current", "sslcrl=expired.crl": "no current",
			"sslcrl=root.crt": "no revocation list", "sslcrl=none": "no such file",
		} {
			require.ErrorContains(t, handshake(mode+parameters), cause, parameters)
		}
		home, err := filepath.Abs("home")
		require.NoError(t, err)
		t.Setenv("HOME", home)
		require.ErrorContains(t, handshake(mode), "is revoked")
	}
	keys, err := os.ReadFile("keys")
	require.NoError(t, err)
	require.Contains(t, string(keys), "CLIENT_TRAFFIC_SECRET_0")
}
