package cli

import (
	"strings"

	"github.com/spf13/pflag"

	"github.com/llfeed/llfeed/internal/broker"
)

// BrokerHelp describes the flags that BrokerFlags adds.
const BrokerHelp = `The broker must run NATS 2.14 or later. Its credentials are given as to the nats
command: by flags, or in NATS_CREDS, NATS_NKEY, NATS_CERT, NATS_KEY and NATS_CA.
A user with a password, or a token, can be in the URL, where other users can see
it, or in NATS_USER and NATS_PASSWORD.`

// NoURLs refuses a broker's URL among the arguments, without repeating a password in it.
func NoURLs(args []string, hint string) error {
	for _, arg := range args {
		if strings.HasPrefix(arg, "nats://") || strings.HasPrefix(arg, "tls://") {
			return Usagef("a URL is no argument: %s", hint)
		}
	}
	return nil
}

// BrokerFlags adds the flags for a broker's credentials.
func BrokerFlags(flags *pflag.FlagSet, o *broker.Options) {
	flags.StringVar(&o.Creds, "creds", "", "log in to the broker with this credentials `FILE`")
	flags.StringVar(&o.NKey, "nkey", "", "log in to the broker with the NKey seed in `FILE`")
	flags.StringVar(&o.TLSCert, "tlscert", "", "show the broker the certificate in `FILE`")
	flags.StringVar(&o.TLSKey, "tlskey", "", "the `FILE` with that certificate's key")
	flags.StringVar(&o.TLSCA, "tlsca", "", "trust the broker if an authority in `FILE` does")
}
