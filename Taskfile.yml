version: "3"

env:
  CGO_ENABLED: "0"

tasks:
  default:
    cmd: "{{.TASK_EXE}} --list"
    silent: true

  build:
    desc: Build bin/fabricfs
    cmd: go build -o bin/fabricfs ./cmd/fabricfs

  test:
    desc: Run the tests; arguments follow --
    cmd: go test ./... {{.CLI_ARGS}}

  test-long:
    desc: Run whole the tests of which `test` runs a quick form
    cmd: .ci/long

  test-deploy:
    desc: Render the Helm chart, and decode it with the Kubernetes API types
    cmd: go test -C deploy -count 1 ./...

  lint:
    desc: Run go vet and golangci-lint
    cmds:
      - go vet ./...
      - .ci/lint

  bench:
    desc: Measure real mounts beside go-fuse's loopback and, if installed, bindfs
    cmd: go test ./scenarios -run '^$' -bench . -benchtime 8s -timeout 90m {{.CLI_ARGS}}

  soak:
    desc: Keep a mount under mixed load for ten minutes, and log what it holds
    cmd: go test ./scenarios -run '^$' -bench Soak -benchtime 10m -timeout 15m

  simulate:
    desc: Crash the actors at every effect, and restore and merge at random, under many seeds
    env: {FABRICFS_TEST_LONG: "1"}
    cmd: go test ./supervisor/sim ./fabric/internal/sqlstore -timeout 20m -seeds {{.SEEDS | default 20}}

  release:
    desc: Build archives, Debian packages and checksums in dist/
    cmd: .ci/release

  chaos:
    desc: Run the chaos scenarios; arguments follow --
    deps: [build]
    cmd: bin/fabricfs chaos run {{.CLI_ARGS}}

  demo:
    desc: Mount sample data at ./fabric-demo until Ctrl-C
    deps: [build]
    cmd: bin/fabricfs mount --demo ./fabric-demo
