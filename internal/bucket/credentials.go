package bucket

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"github.com/minio/minio-go/v7/pkg/credentials"
)

const (
	// rereadAfter is how long keys from a file are used, unless the server refuses them sooner.
	rereadAfter = time.Minute
	fetchLimit  = 5 * time.Second
)

// keys finds credentials in the order of the AWS tools. The errors of their sources may quote secrets, and are dropped.
type keys struct {
	env    Env
	iam    bool
	region string
	// expires is in Unix nanoseconds. Zeroing it takes no lock, which a slow source would hold.
	expires atomic.Int64
}

var _ credentials.Provider = (*keys)(nil)

// noKeys is a failure to get any. One that is transient may end by itself.
type noKeys struct {
	error
	transient bool
}

func (k *keys) IsExpired() bool { return time.Now().UnixNano() >= k.expires.Load() }

func (k *keys) Retrieve() (credentials.Value, error) { return k.RetrieveWithCredContext(nil) }

func (k *keys) RetrieveWithCredContext(*credentials.CredContext) (credentials.Value, error) {
	ctx, cancel := context.WithTimeout(context.Background(), fetchLimit)
	defer cancel()
	transport := &http.Transport{}
	if k.env.get("AWS_WEB_IDENTITY_TOKEN_FILE") != "" { // a metadata service is never behind a proxy
		transport.Proxy = http.ProxyFromEnvironment
	}
	defer transport.CloseIdleConnections()
	value, err := k.find(&credentials.CredContext{Context: ctx, Client: &http.Client{Transport: transport}})
	if _, isOwn := errors.AsType[noKeys](err); err != nil && !isOwn {
		err = noKeys{error: err}
	}
	if err != nil {
		return value, err
	}
	lasts := rereadAfter
	if !value.Expiration.IsZero() {
		lasts = max(time.Until(value.Expiration)*4/5, time.Second)
	}
	k.expires.Store(time.Now().Add(lasts).UnixNano())
	value.SignerType = credentials.SignatureV4
	return value, nil
}

func (k *keys) find(cc *credentials.CredContext) (credentials.Value, error) {
	get := k.env.get
	if id, secret := get("AWS_ACCESS_KEY_ID"), get("AWS_SECRET_ACCESS_KEY"); id != "" || secret != "" {
		return pair(id, secret, get("AWS_SESSION_TOKEN"), "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")
	}
	role := &credentials.IAM{Region: k.region}
	if token := get("AWS_WEB_IDENTITY_TOKEN_FILE"); token != "" {
		role.Endpoint = cmp.Or(get("AWS_ENDPOINT_URL_STS"), get("AWS_ENDPOINT_URL"))
		role.EKSIdentity.TokenFile, role.EKSIdentity.RoleARN, role.EKSIdentity.RoleSessionName = token, get("AWS_ROLE_ARN"), get("AWS_ROLE_SESSION_NAME")
		return ask(role, cc, "STS gave none for AWS_WEB_IDENTITY_TOKEN_FILE and AWS_ROLE_ARN")
	}
	p, err := k.env.profile()
	switch set := p.settings; {
	case err != nil:
		return credentials.Value{}, err
	case set["role_arn"] != "":
		return credentials.Value{}, fmt.Errorf("the profile %s assumes a role, which is not supported; give it a credential_process instead", p.name)
	case set["aws_access_key_id"] != "" || set["aws_secret_access_key"] != "":
		return pair(set["aws_access_key_id"], set["aws_secret_access_key"], set["aws_session_token"], "aws_access_key_id and aws_secret_access_key")
	case set["sso_role_name"] != "":
		return ask(&credentials.FileAWSCredentials{Filename: p.files["sso_role_name"], Profile: p.name}, cc, "the SSO session gave none; run aws sso login")
	case set["credential_process"] != "":
		return ask(&credentials.FileAWSCredentials{Filename: p.files["credential_process"], Profile: p.name}, cc, "the profile's credential_process gave none")
	case !k.iam:
		return credentials.Value{}, errors.New("set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or fill ~/.aws/credentials, or add ?iam=true to the URL for the machine's role")
	}
	c := &role.Container
	c.CredentialsRelativeURI, c.CredentialsFullURI = get("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI"), get("AWS_CONTAINER_CREDENTIALS_FULL_URI")
	c.AuthorizationToken, c.AuthorizationTokenFile = get("AWS_CONTAINER_AUTHORIZATION_TOKEN"), get("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE")
	if c.CredentialsRelativeURI+c.CredentialsFullURI == "" {
		if strings.EqualFold(get("AWS_EC2_METADATA_DISABLED"), "true") {
			return credentials.Value{}, errors.New("the URL has ?iam=true, but AWS_EC2_METADATA_DISABLED is set")
		}
		role.Endpoint = cmp.Or(get("AWS_EC2_METADATA_SERVICE_ENDPOINT"), p.settings["ec2_metadata_service_endpoint"])
	}
	return ask(role, cc, "the metadata service gave none; see that the machine has a role")
}

func pair(id, secret, token, names string) (credentials.Value, error) {
	if id == "" || secret == "" {
		return credentials.Value{}, fmt.Errorf("only one of %s is set", names)
	}
	return credentials.Value{AccessKeyID: id, SecretAccessKey: secret, SessionToken: token}, nil
}

func ask(source credentials.Provider, cc *credentials.CredContext, failure string) (credentials.Value, error) {
	value, err := source.RetrieveWithCredContext(cc)
	if err != nil || value.AccessKeyID == "" {
		return credentials.Value{}, noKeys{errors.New(failure), true}
	}
	return value, nil
}
