package main

// These tables hold words that a newcomer may type, by habit from other tools. A typing mistake needs
// no entry, nor does a command that only lacks its group, as "forget" does.

// commandSynonyms gives, for each command that holds others, the command that was meant by each word.
// The root is "", and a command is named without "nfcsec".
var commandSynonyms = map[string]map[string][]string{
	"": {
		"recv":         {"receive", "get", "fetch", "pull", "download", "accept", "rx"},
		"send":         {"put", "push", "upload", "share", "transfer", "copy", "cp", "beam", "tx"},
		"activate":     {"handshake", "exchange", "secret", "derive"},
		"connect":      {"dial", "client", "pipe", "tunnel", "nc"},
		"listen":       {"server", "daemon"},
		"pair":         {"trust", "bond", "enrol", "enroll", "link"},
		"peers":        {"paired", "contacts"},
		"peers forget": {"unpair", "untrust", "remove", "delete", "rm"},
		"keys":         {"keygen", "genkey", "generate", "cert", "certs", "certificate"},
		"readers":      {"list", "ls", "devices"},
		"probe":        {"scan", "detect", "poll"},
		"doctor":       {"diagnose", "status", "info", "setup", "check"},
		"selftest":     {"test", "bench", "benchmark"},
		"decode":       {"dump", "parse", "trace"},
		"apdu":         {"card", "passport", "read"},
		"config show":  {"settings", "options"},
	},
	"peers": {
		"peers":        {"list", "ls", "show"},
		"peers forget": {"remove", "rm", "delete", "del", "unpair", "untrust", "revoke", "drop"},
		"pair":         {"add", "new", "trust"},
	},
	"keys": {
		"keys psk":    {"generate", "gen", "new", "create"},
		"keys ca":     {"init"},
		"keys issue":  {"sign", "cert", "certificate", "add", "renew"},
		"keys revoke": {"remove", "rm", "delete", "crl"},
		"keys show":   {"list", "ls", "inspect", "info", "print", "view"},
	},
	"ttp": {
		"ttp serve": {"start", "run", "listen", "server"},
		"ttp check": {"verify", "validate", "query", "status", "test"},
	},
	"sm": {
		"sm protect":   {"wrap", "encrypt"},
		"sm unprotect": {"unwrap", "decrypt", "verify"},
	},
	"config": {
		"config show": {"list", "ls", "get", "print", "view", "dump"},
	},
}

// flagSynonyms gives the words, or single letters, by which each flag was meant. A flag is suggested
// only if the command has it.
var flagSynonyms = map[string][]string{
	"out":            {"o", "d", "output", "dir", "directory", "folder", "dest", "destination", "to", "into"},
	"secret-out":     {"o", "out", "output", "save"},
	"show-secret":    {"print", "secret"},
	"derive":         {"label", "info", "kdf"},
	"length":         {"size", "bytes", "keylen"},
	"encoding":       {"format", "base64", "hex", "raw"},
	"overwrite":      {"f", "force", "replace"},
	"keep-listening": {"k", "l", "listen", "loop", "forever", "daemon", "continuous", "keep-open", "repeat"},
	"keep-times":     {"preserve", "times"},
	"max-size":       {"limit"},
	"exclude":        {"ignore", "skip"},
	"text":           {"m", "message", "msg", "string"},
	"reader":         {"device", "dev", "port", "serial"},
	"role":           {"target", "initiator", "mode"},
	"bitrate":        {"speed", "rate"},
	"timeout":        {"t", "w", "wait"},
	"peer":           {"to", "from"},
	"psk-file":       {"password", "preshared-key"},
	"trace":          {"pcap", "capture"},
	"beep":           {"bell", "sound", "buzzer"},
	"yes":            {"y", "force"},
	"config":         {"c", "settings"},
	"json":           {"j"},
	"quiet":          {"silent"},
	"verbose":        {"debug"},
}

// needlessFlags tells, by command, how to do without flags that other tools need.
var needlessFlags = map[string][]struct {
	words  []string
	advice string
}{
	"send": {
		{[]string{"r", "R", "recursive"}, "a folder is always sent with all that is in it"},
		{[]string{"f", "i", "file", "files", "input", "path"}, "name files and folders without a flag"},
		{[]string{"stdin"}, `"nfcsec send -" sends standard input`},
		{[]string{"z", "compress"}, "data is compressed unless you pass --no-compress"},
		{[]string{"resume", "continue"}, "files resume by themselves"},
	},
	"recv": {
		{[]string{"stdout"}, `"--out -" writes all data to standard output`},
		{[]string{"resume", "continue"}, "files resume by themselves"},
		{commandFlagWords, commandFlagAdvice},
	},
	"activate": {{commandFlagWords, commandFlagAdvice}},
	"listen":   {{commandFlagWords, commandFlagAdvice}},
}

var commandFlagWords = []string{"e", "exec", "command", "cmd", "run"}

const commandFlagAdvice = `a command to run goes last, after "--"`

// argumentAdvice tells, for a command that takes no argument, where one was most likely meant to go.
var argumentAdvice = map[string]string{
	"pair":     "run it on both devices, and name this one with --name",
	"connect":  "the peer is the device that touches this one; allow only one with --peer",
	"readers":  "it lists all readers",
	"probe":    "choose a reader with --reader",
	"keys ca":  `certificates for devices come from "nfcsec keys issue"`,
	"demo":     "choose a PID with --pid",
	"sm keys":  "give the MRZ with --mrz-file or --mrz-prompt",
	"conform":  "choose a reader with --reader",
	"selftest": "it finds two readers by itself",
}
