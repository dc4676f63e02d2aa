package transfer

import "testing"

func TestDuplexPassesAPanicToTheSessionsGoroutine(t *testing.T) {
	defer func() {
		if cause := recover(); cause != "a bug" {
			t.Errorf("recovered %v", cause)
		}
	}()
	err := newDuplex(greeting{}, new(meter)).start(t.Context(), func() error { panic("a bug") })
	t.Errorf("it returned %v", err)
}
