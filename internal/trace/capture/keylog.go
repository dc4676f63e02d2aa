package capture

import (
	"bytes"
	"cmp"
	"encoding/hex"
	"fmt"
	"os"
	"strings"

	"nfcsec/internal/text"
)

// A key log has a line for each secret: NFCSEC1 NA NB NAME SECRET, with the bytes in hex.
const (
	keyLogVersion = "NFCSEC1"
	maxKeyLog     = 16 << 20
	maxKeyLine    = 256
)

// KeyLog appends to a key log.
type KeyLog struct {
	file *os.File
	err  error
}

// OpenKeyLog creates the file with mode 0600 if it is not there.
func OpenKeyLog(path string) (*KeyLog, error) {
	f, err := openOurs(path, "NFCSEC", "key log", os.O_APPEND)
	if err != nil {
		return nil, err
	}
	k := &KeyLog{file: f}
	if err := k.checkRoom(); err != nil {
		f.Close()
		return nil, err
	}
	return k, nil
}

// Write is a sec.Config.KeyLog. Close reports any failure.
func (k *KeyLog) Write(na, nb []byte, name string, secret []byte) {
	if k.err == nil {
		k.err = k.checkRoom()
	}
	if k.err == nil {
		_, k.err = fmt.Fprintf(k.file, "%s %x %x %s %x\n", keyLogVersion, na, nb, name, secret)
	}
}

// checkRoom keeps the log within what ReadKeys takes.
func (k *KeyLog) checkRoom() error {
	if info, err := k.file.Stat(); err == nil && info.Size() > maxKeyLog-maxKeyLine {
		return fmt.Errorf("%w: the key log %s is full, at 16 MiB; begin another", ErrFile, k.file.Name())
	}
	return nil
}

func (k *KeyLog) Close() error {
	closeErr := k.file.Close()
	if err := cmp.Or(k.err, closeErr); err != nil {
		return fmt.Errorf("the key log is incomplete: %w", err)
	}
	return nil
}

type secretID struct{ na, nb, name string }

// Keys is the content of a key log. The nil Keys is no key log at all.
type Keys map[secretID][]byte

// Add records a secret, and is a sec.Config.KeyLog.
func (k Keys) Add(na, nb []byte, name string, secret []byte) {
	k[secretID{string(na), string(nb), name}] = bytes.Clone(secret)
}

// Find returns nil if the secret was not logged.
func (k Keys) Find(na, nb []byte, name string) []byte {
	return k[secretID{string(na), string(nb), name}]
}

// ReadKeys reads a key log. Its errors quote none of it.
func ReadKeys(path string) (Keys, error) {
	content, err := text.ReadFile(path, maxKeyLog)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrFile, err)
	}
	keys := Keys{}
	for _, line := range text.Lines(content) {
		if valid := keys.addLine(line.Text); !valid {
			return nil, fmt.Errorf("%w: %s: line %d is not \"%s NA NB NAME SECRET\"", ErrFile, path, line.Number, keyLogVersion)
		}
	}
	return keys, nil
}

func (k Keys) addLine(line string) (valid bool) {
	words := strings.Fields(strings.ToUpper(line))
	if len(words) != 5 || words[0] != keyLogVersion {
		return false
	}
	na, errA := hex.DecodeString(words[1])
	nb, errB := hex.DecodeString(words[2])
	secret, errSecret := hex.DecodeString(words[4])
	if errA != nil || errB != nil || errSecret != nil {
		return false
	}
	k.Add(na, nb, words[3], secret)
	return true
}
