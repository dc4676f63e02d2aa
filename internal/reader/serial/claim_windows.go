package serial

// A claim has nothing to do on Windows, where a port opens only once and refuses a speed that it lacks.
type claim struct{}

func claimPort(string) (claim, error) { return claim{}, nil }
func (claim) confirm(int) error       { return nil }
func (claim) release()                {}
