version: 2
project_name: nfcsec

before:
  hooks:
    - sh -ec 'rm -rf build; mkdir -p build/man build/completions; CGO_ENABLED=0 go build -o build/nfcsec ./cmd/nfcsec'
    - sh -ec 'build/nfcsec man build/man; gzip -9n build/man/*.1'
    - sh -ec 'for shell in bash zsh fish powershell; do build/nfcsec completion $shell >build/completions/nfcsec.$shell; done'

builds:
  - main: ./cmd/nfcsec
    env: [CGO_ENABLED=0]
    flags: [-trimpath, -buildvcs=true]
    mod_timestamp: "{{ .CommitTimestamp }}"
    targets: [linux_amd64, linux_arm64, linux_arm_7, darwin_amd64, darwin_arm64, windows_amd64, windows_arm64]
    ldflags:
      - -s -w -X main.version={{ .Version }}
      # Go names the soft-float loader, which armhf systems do not have.
      - '{{ if eq .Arch "arm" }}-I /lib/ld-linux-armhf.so.3{{ end }}'

archives:
  - format_overrides:
      - goos: windows
        formats: [zip]
    files:
      - README.md
      - CONTRIBUTING.md
      - docs
      - { src: packaging/nfcsec.lua, dst: wireshark, strip_parent: true }
      - { src: build/completions/*, dst: completions, strip_parent: true }
      - { src: build/man/*, dst: man, strip_parent: true }

checksum:
  name_template: checksums.txt

snapshot:
  version_template: "{{ incpatch .Version }}-snapshot"

changelog:
  disable: true

nfpms:
  - formats: [deb, rpm]
    maintainer: nfcsec maintainers
    description: Shared secrets and secure channels between NFC devices (ISO/IEC 13157)
    section: utils
    overrides:
      deb:
        dependencies: [libc6]
        recommends: [pcscd, libpcsclite1]
      rpm:
        recommends: [pcsc-lite, pcsc-lite-ccid]
    scripts:
      postinstall: packaging/postinstall.sh
      preremove: packaging/preremove.sh
    contents:
      - { src: build/man/*, dst: /usr/share/man/man1/ }
      - { src: build/completions/nfcsec.bash, dst: /usr/share/bash-completion/completions/nfcsec }
      - { src: build/completions/nfcsec.fish, dst: /usr/share/fish/vendor_completions.d/nfcsec.fish }
      - { src: build/completions/nfcsec.zsh, dst: /usr/share/zsh/vendor-completions/_nfcsec, packager: deb }
      - { src: build/completions/nfcsec.zsh, dst: /usr/share/zsh/site-functions/_nfcsec, packager: rpm }
      - { src: packaging/nfcsec.lua, dst: /usr/share/nfcsec/nfcsec.lua }
      # No script enables or starts these.
      - { src: packaging/nfcsec-recv.service, dst: /usr/lib/systemd/system/nfcsec-recv.service }
      - { src: packaging/nfcsec-ttp.service, dst: /usr/lib/systemd/system/nfcsec-ttp.service }
      - { src: packaging/nfcsec-sysusers.conf, dst: /usr/lib/sysusers.d/nfcsec.conf }
      - { src: packaging/nfcsec-tmpfiles.conf, dst: /usr/lib/tmpfiles.d/nfcsec.conf }
      - { src: packaging/50-nfcsec.rules, dst: /usr/share/polkit-1/rules.d/50-nfcsec.rules }
      - { src: README.md, dst: /usr/share/doc/nfcsec/README.md }
      - { src: docs, dst: /usr/share/doc/nfcsec/docs, type: tree }
