version: "2"
run:
  allow-serial-runners: true
linters:
  default: standard
  enable:
    - errname
    - errorlint
    - gocritic
    - misspell
    - nilerr
    - nolintlint
    - revive
    - unconvert
    - usestdlibvars
    - usetesting
    - wastedassign
  settings:
    revive:
      enable-default-rules: true
      rules:
        - name: exported # a comment goes where it says something
          disabled: true
  exclusions:
    presets:
      - std-error-handling
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
formatters:
  enable:
    - gofmt
