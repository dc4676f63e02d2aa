package transfer

// version3 is version 2 between ends that compare the session's fingerprint.
type version3 struct{ version2 }

func (version3) comparesFingerprints() bool { return true }
