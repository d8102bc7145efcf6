version: "2"

run:
  allow-parallel-runners: true
  build-tags: [guest]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0

linters:
  default: standard
  enable:
    - copyloopvar
    - depguard
    - durationcheck
    - errorlint
    - gocritic
    - misspell
    - nolintlint
    - revive
    - unconvert
    - usetesting

  exclusions:
    generated: strict
    presets:
      - std-error-handling # Close, Flush, Remove and printing
    rules:
      # Methods that implement a documented interface need no comment of their own.
      - linters: [revive]
        text: "^exported: exported method "

  settings:
    errorlint:
      allowed-errors:
        # System calls return bare errnos.
        - { err: golang.org/x/sys/unix.E, fun: golang.org/x/sys/unix. }
    misspell:
      ignore-rules: [exportfs]
    nolintlint:
      require-explanation: true
      require-specific: true
    usetesting:
      os-mkdir-temp: false

    # Imports point one way. Each rule denies the whole module but what it
    # allows, and leaves other modules alone.
    depguard:
      rules:
        format:
          list-mode: lax
          files:
            - "${base-path}/format/**"
          deny:
            - pkg: github.com/llfeed/llfeed/
              desc: format imports nothing of ours
          allow:
            - github.com/llfeed/llfeed/format
        base:
          list-mode: lax
          files:
            - "${base-path}/internal/handover/**"
            - "${base-path}/internal/kernel/**"
            - "${base-path}/internal/blocks/**"
            - "${base-path}/internal/llog/**"
            - "${base-path}/internal/tree/**"
            - "${base-path}/internal/kernel/fusedev/**"
            - "${base-path}/internal/rpc/**"
            - "${base-path}/internal/process/**"
            - "${base-path}/internal/kernel/mounts/**"
            - "${base-path}/internal/bypass/**"
            - "${base-path}/internal/store/**"
            - "${base-path}/internal/broker/**"
            - "${base-path}/internal/liveness/**"
            - "${base-path}/internal/netfault/**"
          deny:
            - pkg: github.com/llfeed/llfeed/
              desc: the lowest packages import only format and each other
          allow:
            - github.com/llfeed/llfeed/format
            - github.com/llfeed/llfeed/internal/handover
            - github.com/llfeed/llfeed/internal/kernel
            - github.com/llfeed/llfeed/internal/blocks
            - github.com/llfeed/llfeed/internal/llog
            - github.com/llfeed/llfeed/internal/tree
            - github.com/llfeed/llfeed/internal/kernel/fusedev
            - github.com/llfeed/llfeed/internal/rpc
            - github.com/llfeed/llfeed/internal/process
            - github.com/llfeed/llfeed/internal/kernel/mounts
            - github.com/llfeed/llfeed/internal/store
            - github.com/llfeed/llfeed/internal/netfault
        fileset:
          list-mode: lax
          files:
            - "${base-path}/internal/fileset/**"
          deny:
            - pkg: github.com/llfeed/llfeed/
              desc: fileset imports only the lowest packages
          allow:
            - github.com/llfeed/llfeed/format
            - github.com/llfeed/llfeed/internal/handover
            - github.com/llfeed/llfeed/internal/kernel
            - github.com/llfeed/llfeed/internal/llog
            - github.com/llfeed/llfeed/internal/tree
            - github.com/llfeed/llfeed/internal/kernel/fusedev
            - github.com/llfeed/llfeed/internal/rpc
            - github.com/llfeed/llfeed/internal/process
            - github.com/llfeed/llfeed/internal/kernel/mounts
            - github.com/llfeed/llfeed/internal/store
            - github.com/llfeed/llfeed/internal/fileset
        changelog:
          list-mode: lax
          files:
            - "${base-path}/internal/changelog/**"
          deny:
            - pkg: github.com/llfeed/llfeed/
              desc: changelog imports only fileset and what is below
          allow:
            - github.com/llfeed/llfeed/format
            - github.com/llfeed/llfeed/internal/handover
            - github.com/llfeed/llfeed/internal/kernel
            - github.com/llfeed/llfeed/internal/blocks
            - github.com/llfeed/llfeed/internal/llog
            - github.com/llfeed/llfeed/internal/tree
            - github.com/llfeed/llfeed/internal/kernel/fusedev
            - github.com/llfeed/llfeed/internal/rpc
            - github.com/llfeed/llfeed/internal/process
            - github.com/llfeed/llfeed/internal/kernel/mounts
            - github.com/llfeed/llfeed/internal/store
            - github.com/llfeed/llfeed/internal/changelog
            - github.com/llfeed/llfeed/internal/fileset
        consumers:
          list-mode: lax
          files:
            - "${base-path}/internal/feed/**"
            - "${base-path}/internal/undo/**"
          deny:
            - pkg: github.com/llfeed/llfeed/
              desc: consumers' rules know no adapter, server or client
          allow:
            - github.com/llfeed/llfeed/format
            - github.com/llfeed/llfeed/internal/handover
            - github.com/llfeed/llfeed/internal/kernel
            - github.com/llfeed/llfeed/internal/blocks
            - github.com/llfeed/llfeed/internal/llog
            - github.com/llfeed/llfeed/internal/tree
            - github.com/llfeed/llfeed/internal/kernel/fusedev
            - github.com/llfeed/llfeed/internal/rpc
            - github.com/llfeed/llfeed/internal/process
            - github.com/llfeed/llfeed/internal/kernel/mounts
            - github.com/llfeed/llfeed/internal/store
            - github.com/llfeed/llfeed/internal/changelog
            - github.com/llfeed/llfeed/internal/fileset
            - github.com/llfeed/llfeed/internal/feed
            - github.com/llfeed/llfeed/internal/undo
        adapters:
          list-mode: lax
          files:
            - "${base-path}/internal/capture/mount/**"
            - "${base-path}/internal/capture/watch/**"
            - "${base-path}/internal/feedfs/**"
            - "${base-path}/internal/replica/**"
            - "${base-path}/internal/cluster/**"
            - "${base-path}/internal/move/**"
          deny:
            - pkg: github.com/llfeed/llfeed/
              desc: adapters know neither the server nor its clients
          allow:
            - github.com/llfeed/llfeed/format
            - github.com/llfeed/llfeed/internal/handover
            - github.com/llfeed/llfeed/internal/kernel
            - github.com/llfeed/llfeed/internal/llog
            - github.com/llfeed/llfeed/internal/tree
            - github.com/llfeed/llfeed/internal/kernel/fusedev
            - github.com/llfeed/llfeed/internal/rpc
            - github.com/llfeed/llfeed/internal/process
            - github.com/llfeed/llfeed/internal/kernel/mounts
            - github.com/llfeed/llfeed/internal/store
            - github.com/llfeed/llfeed/internal/changelog
            - github.com/llfeed/llfeed/internal/fileset
            - github.com/llfeed/llfeed/internal/feed
            - github.com/llfeed/llfeed/internal/undo
            - github.com/llfeed/llfeed/internal/capture/mount
            - github.com/llfeed/llfeed/internal/capture/watch
            - github.com/llfeed/llfeed/internal/feedfs
            - github.com/llfeed/llfeed/internal/replica
            - github.com/llfeed/llfeed/internal/cluster
            - github.com/llfeed/llfeed/internal/move
            - github.com/llfeed/llfeed/internal/broker
        server:
          list-mode: lax
          files:
            - "${base-path}/internal/volume/**"
          deny:
            - pkg: github.com/llfeed/llfeed/
              desc: the server knows none of its clients
          allow:
            - github.com/llfeed/llfeed/format
            - github.com/llfeed/llfeed/internal/handover
            - github.com/llfeed/llfeed/internal/kernel
            - github.com/llfeed/llfeed/internal/llog
            - github.com/llfeed/llfeed/internal/tree
            - github.com/llfeed/llfeed/internal/kernel/fusedev
            - github.com/llfeed/llfeed/internal/rpc
            - github.com/llfeed/llfeed/internal/process
            - github.com/llfeed/llfeed/internal/kernel/mounts
            - github.com/llfeed/llfeed/internal/store
            - github.com/llfeed/llfeed/internal/changelog
            - github.com/llfeed/llfeed/internal/fileset
            - github.com/llfeed/llfeed/internal/feed
            - github.com/llfeed/llfeed/internal/undo
            - github.com/llfeed/llfeed/internal/capture/mount
            - github.com/llfeed/llfeed/internal/capture/watch
            - github.com/llfeed/llfeed/internal/feedfs
            - github.com/llfeed/llfeed/internal/replica
            - github.com/llfeed/llfeed/internal/cluster
            - github.com/llfeed/llfeed/internal/move
            - github.com/llfeed/llfeed/internal/broker
            - github.com/llfeed/llfeed/internal/bypass
            - github.com/llfeed/llfeed/internal/volume
        llapi:
          list-mode: lax
          files:
            - "${base-path}/llapi/**"
          deny:
            - pkg: github.com/llfeed/llfeed/
              desc: the client knows only the protocol
          allow:
            - github.com/llfeed/llfeed/format
            - github.com/llfeed/llfeed/internal/rpc
            - github.com/llfeed/llfeed/internal/liveness
            - github.com/llfeed/llfeed/llapi
        sinks:
          list-mode: lax
          files:
            - "${base-path}/internal/sink/**"
          deny:
            - pkg: github.com/llfeed/llfeed/
              desc: sinks reach a server through llapi
          allow:
            - github.com/llfeed/llfeed/format
            - github.com/llfeed/llfeed/llapi
            - github.com/llfeed/llfeed/internal/sink
            - github.com/llfeed/llfeed/internal/broker
            - github.com/llfeed/llfeed/internal/netfault
        capi:
          list-mode: lax
          files:
            - "${base-path}/capi/**"
          deny:
            - pkg: github.com/llfeed/llfeed/
              desc: the C library reaches a server through llapi
          allow:
            - github.com/llfeed/llfeed/format
            - github.com/llfeed/llfeed/llapi
        cli:
          list-mode: lax
          files:
            - "${base-path}/internal/cli/**"
            - "${base-path}/cmd/feedcat/**"
          deny:
            - pkg: github.com/llfeed/llfeed/
              desc: feedcat and what the programs share reach a server through llapi
          allow:
            - github.com/llfeed/llfeed/format
            - github.com/llfeed/llfeed/llapi
            - github.com/llfeed/llfeed/internal/cli
            - github.com/llfeed/llfeed/internal/broker
            - github.com/llfeed/llfeed/internal/sink/nats
            - github.com/llfeed/llfeed/internal/liveness
            - github.com/llfeed/llfeed/internal/rpc
        programs:
          list-mode: lax
          files:
            - "${base-path}/cmd/**"
            - "!$test"
          deny:
            - pkg: github.com/llfeed/llfeed/test
              desc: test code stays out of the programs
