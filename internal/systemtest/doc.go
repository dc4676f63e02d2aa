// Package systemtest has no code of its own. Its tests run two whole ends, from transfers down to the
// drivers, on modelled readers.
package systemtest
