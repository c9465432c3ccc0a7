package issuer

// Files returns the paths of the secrets behind a policy's epoch. With the
// policy file and the owner key, they are all that its owner needs.
func (o Owner) Files(p *Policy) []string {
	files := []string{secretPath(o.Home, p.epoch.Policy)}
	if len(p.epoch.VerifierKey) > 0 {
		files = append(files, keyPath(o.Home, p.epoch.Policy, p.epoch.VerifierKey))
	}
	return files
}
