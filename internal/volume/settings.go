package volume

import (
	"github.com/llfeed/llfeed/internal/broker"
	"github.com/llfeed/llfeed/internal/handover"
)

// settings returns what a successor needs of a resolved Config. It leaves out the token and
// the master's address, which have had their effect on the state.
func (c *Config) settings() *handover.Settings {
	s := &handover.Settings{
		Mode:          string(c.Mode),
		Dir:           []byte(c.Dir),
		Backing:       []byte(c.Backing),
		State:         []byte(c.State),
		Name:          c.Name,
		RuntimeDir:    []byte(c.RuntimeDir),
		Sync:          c.Sync,
		MaxLog:        c.MaxLog,
		AuditRefusals: c.Audit,
		AdminGroup:    c.AdminGroup,
		Force:         c.Force,
		Listen:        c.Listen,
		Context:       []byte(c.Context),
	}
	if b := c.Cluster; b != nil {
		s.Cluster = &handover.Broker{
			Url:      []byte(b.URL),
			Creds:    []byte(b.Creds),
			Nkey:     []byte(b.NKey),
			User:     []byte(b.User),
			Password: []byte(b.Password),
			TlsCert:  []byte(b.TLSCert),
			TlsKey:   []byte(b.TLSKey),
			TlsCa:    []byte(b.TLSCA),
		}
	}
	return s
}

// configOf is the reverse of settings.
func configOf(s *handover.Settings) Config {
	c := Config{
		Mode:       Mode(s.GetMode()),
		Dir:        string(s.GetDir()),
		Backing:    string(s.GetBacking()),
		State:      string(s.GetState()),
		Name:       s.GetName(),
		RuntimeDir: string(s.GetRuntimeDir()),
		Sync:       s.GetSync(),
		MaxLog:     s.GetMaxLog(),
		Audit:      s.GetAuditRefusals(),
		AdminGroup: s.AdminGroup,
		Force:      s.GetForce(),
		Listen:     s.GetListen(),
		Context:    string(s.GetContext()),
	}
	if b := s.GetCluster(); b != nil {
		c.Cluster = &broker.Options{
			URL:      string(b.GetUrl()),
			Creds:    string(b.GetCreds()),
			NKey:     string(b.GetNkey()),
			User:     string(b.GetUser()),
			Password: string(b.GetPassword()),
			TLSCert:  string(b.GetTlsCert()),
			TLSKey:   string(b.GetTlsKey()),
			TLSCA:    string(b.GetTlsCa()),
		}
	}
	return c
}
