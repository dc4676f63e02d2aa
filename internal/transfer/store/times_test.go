package store_test

import (
	"os"
	"strings"
	"testing"
	"time"

	"nfcsec/internal/transfer/store"
)

func TestTimeIsSetOrDrawsOneWarning(t *testing.T) {
	for _, year := range []int{2, 1600, 1800, 1969, 2001, 2100, 2300, 9999} {
		when := time.Date(year, 6, 1, 0, 0, 0, 0, time.UTC)
		for _, name := range []string{"new", "there", "mount/new", "folder"} {
			folder := t.TempDir()
			failOnError(t, os.WriteFile(folder+"/there", []byte("x"), 0o666))
			failOnError(t, os.Mkdir(folder+"/mount", 0o777))
			var warnings []string
			s, disk := openWith(t, store.Options{Folder: folder, Warn: func(err error) { warnings = append(warnings, err.Error()) }})
			disk.Mount = "mount"
			e := fileEntry(name, "x")
			if name == "folder" {
				e = folderEntry(name)
			}
			e.Modified = when
			if name == "folder" {
				failOnError(t, s.Commit(e))
			} else {
				failOnError(t, storeFile(s, e, "x"))
			}
			failOnError(t, s.Finish([]*store.Entry{e}))

			info, err := os.Stat(folder + "/" + name)
			failOnError(t, err)
			got := info.ModTime()
			if got.Equal(when) && len(warnings) == 0 {
				continue
			}
			warned := len(warnings) == 1 && strings.Contains(warnings[0], when.Format(time.DateOnly))
			wrappedAround := (year > 2000) != (got.Year() > 2000)
			if !warned || wrappedAround || year == 2001 {
				t.Errorf("%s of %d is of %v, with the warnings %q", name, year, got, warnings)
			}
		}
	}
}
