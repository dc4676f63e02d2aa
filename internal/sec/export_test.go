package sec

// SkipTo spares a test 16 million messages.
func (s *Session) SkipTo(snv int) { s.snv = snv }
