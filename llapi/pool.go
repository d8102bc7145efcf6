package llapi

import "cmp"

// Pool serves a run of calls whose paths may lie in several volumes. It looks
// for the volumes once and dials each at most once. It is for one goroutine.
type Pool struct {
	chooser chooser
	clients map[Volume]*Client
}

// NewPool returns a Pool that chooses volumes as Resolve does for t.
func NewPool(t Target) (*Pool, error) {
	c, err := newChooser(t)
	if err != nil {
		return nil, err
	}
	return &Pool{chooser: c, clients: map[Volume]*Client{}}, nil
}

// ForPath returns the client for a call about path. The Pool closes it.
func (p *Pool) ForPath(path string) (*Client, error) {
	p.chooser.target.Path = path
	v, err := p.chooser.choose()
	if err != nil {
		return nil, err
	}
	if c, ok := p.clients[v]; ok {
		return c, nil
	}
	c, err := Dial(v)
	if err == nil {
		p.clients[v] = c
	}
	return c, err
}

// Close closes every client, and returns the first error.
func (p *Pool) Close() (err error) {
	for _, c := range p.clients {
		err = cmp.Or(err, c.Close())
	}
	clear(p.clients)
	return err
}
