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
