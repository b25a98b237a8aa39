version: "2"

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - errorlint
    - gochecknoglobals
    - gochecknoinits
    - gocritic
    - misspell
    - nilerr
    - noctx
    - nolintlint
    - revive
    - rowserrcheck
    - unconvert
    - unparam
    - usestdlibvars
    - wastedassign
  settings:
    errcheck:
      # Deferred, on what was only read or is about to be thrown away.
      exclude-functions:
        - (*os.File).Close
        - (*os.Root).Close
        - (io.ReadCloser).Close
        - (net.Conn).Close
        - (*database/sql.Rows).Close
        - os.Remove
        - os.RemoveAll
    nolintlint:
      require-explanation: true
      require-specific: true
    # Imports point down: cmd, scenarios, fusegw, supervisor, actors, internal/machine,
    # observability, messages, the stores, internal/model, fabric, the rest of internal.
    depguard:
      rules:
        internal:
          files: ["${base-path}/internal/**", "!${base-path}/internal/model/**", "!${base-path}/internal/machine/**"]
          list-mode: lax
          allow: [github.com/fabricfs/fabricfs/internal]
          deny: [{pkg: github.com/fabricfs/fabricfs, desc: internal holds leaf helpers}]
        leaves:
          files: ["${base-path}/internal/**", "!${base-path}/internal/model/**", "!${base-path}/internal/machine/**", "${base-path}/fabric/*.go"]
          list-mode: lax
          deny: [{pkg: github.com/fabricfs/fabricfs/internal/model, desc: the model builds on these}]
        model:
          files: ["${base-path}/internal/model/**"]
          list-mode: lax
          allow: [github.com/fabricfs/fabricfs/fabric$, github.com/fabricfs/fabricfs/internal]
          deny: [{pkg: github.com/fabricfs/fabricfs, desc: the model knows no store and no gateway}]
        machine:
          files: ["${base-path}/internal/machine/**", "!$test"]
          list-mode: lax
          deny:
            - {pkg: github.com/fabricfs/fabricfs/actors, desc: imports point down}
            - {pkg: github.com/fabricfs/fabricfs/supervisor, desc: imports point down}
            - {pkg: github.com/fabricfs/fabricfs/fusegw, desc: imports point down}
            - {pkg: github.com/fabricfs/fabricfs/internal/ledger, desc: a machine asks its actor to save}
            - {pkg: github.com/asynkron/protoactor-go, desc: a machine knows no actor}
            - {pkg: os$, desc: a machine does no I/O}
        fabric:
          files: ["${base-path}/fabric/**"]
          list-mode: lax
          allow: [github.com/fabricfs/fabricfs/fabric, github.com/fabricfs/fabricfs/internal]
          deny: [{pkg: github.com/fabricfs/fabricfs, desc: the data model knows no gateway}]
        messages:
          files: ["${base-path}/messages/**", "${base-path}/observability/**"]
          list-mode: lax
          deny:
            - {pkg: github.com/fabricfs/fabricfs/actors, desc: imports point down}
            - {pkg: github.com/fabricfs/fabricfs/supervisor, desc: imports point down}
            - {pkg: github.com/fabricfs/fabricfs/fusegw, desc: imports point down}
        messages-alone:
          files: ["${base-path}/messages/**"]
          list-mode: lax
          deny: [{pkg: github.com/fabricfs/fabricfs/observability, desc: imports point down}]
        actors:
          files: ["${base-path}/actors/**", "!$test"]
          list-mode: lax
          allow: [github.com/fabricfs/fabricfs/actors$, github.com/fabricfs/fabricfs/actors/vfs]
          deny:
            - {pkg: github.com/fabricfs/fabricfs/actors, desc: actors know each other only through messages}
            - {pkg: github.com/fabricfs/fabricfs/supervisor, desc: imports point down}
            - {pkg: github.com/fabricfs/fabricfs/fusegw, desc: imports point down}
        supervisor:
          files: ["${base-path}/supervisor/**"]
          list-mode: lax
          deny: [{pkg: github.com/fabricfs/fabricfs/fusegw, desc: imports point down}]
        scenarios:
          files: ["$all", "!${base-path}/scenarios/**", "!${base-path}/cmd/**"]
          list-mode: lax
          deny: [{pkg: github.com/fabricfs/fabricfs/scenarios, desc: imports point down}]
        fuse:
          files: ["$all", "!${base-path}/actors/adapter/**"]
          list-mode: lax
          deny: [{pkg: bazil.org/fuse, desc: only the adapter speaks FUSE}]
  exclusions:
    rules:
      - {path: _test\.go, linters: [gochecknoglobals]}
      - {path: _test\.go, linters: [errcheck], source: "^\\s*defer .*Close\\(\\)$"}

formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [github.com/fabricfs/fabricfs]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
