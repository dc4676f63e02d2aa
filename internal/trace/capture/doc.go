// Package capture keeps the events of package trace in pcapng files, and session keys in key logs.
package capture
