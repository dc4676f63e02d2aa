package sec

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/subtle"

	"nfcsec/internal/pdu"
	"nfcsec/internal/pdu/part1"
	"nfcsec/internal/sec/aesmac"
	"nfcsec/internal/sec/p192"
)

// pid1 is ECMA-386: ECDH on P-192, AES-XCBC and AES-CTR.
type pid1 struct{ agreement }

func newPID1(cfg *Config) (mechanism, error) {
	a, err := newAgreement(cfg.Rand, aesmac.XCBC, p192.Size, part1.PID1NonceSize, func(d []byte) (keyPair, error) {
		return p192.NewPrivateKey(d)
	})
	return &pid1{a}, err
}

func (m *pid1) protection(x *exchange) protection {
	iv := m.prf.Sum(x.keys.MK, x.keys.KI[:], x.na, x.nb, []byte{4}) // 9.5.1
	return &ctr{
		stream: cipher.NewCTR(aesmac.AES128(x.keys.KE), iv[:]),
		mac:    m.prf(aesmac.AES128(x.keys.KI)),
	}
}

// ctr has one key stream for the whole channel, in both directions: a counter that restarted
// would repeat it.
type ctr struct {
	stream cipher.Stream
	mac    *aesmac.MAC
}

func (c *ctr) overhead() int { return pdu.SNSize + part1.PID1DataLenSize + pdu.TagSize }

// roundUpToBlock returns the size of the whole AES blocks that hold n bytes.
func roundUpToBlock(n int) int { return (n + aes.BlockSize - 1) / aes.BlockSize * aes.BlockSize }

// crypt uses whole blocks of the key stream, so that each message begins at a new block.
func (c *ctr) crypt(in []byte) []byte {
	out := make([]byte, roundUpToBlock(len(in)))
	copy(out, in)
	c.stream.XORKeyStream(out, out)
	return out[:len(in):len(in)]
}

func (c *ctr) tag(f *pdu.Fields) []byte {
	sum := c.mac.Sum(f[pdu.SN], f[pdu.DataLen], f[pdu.EncData])
	return sum[:pdu.TagSize]
}

func (c *ctr) seal(sn int, data []byte) *pdu.Fields {
	f := &pdu.Fields{
		pdu.SN:      pdu.Uint(sn, pdu.SNSize),
		pdu.DataLen: pdu.Uint(len(data), part1.PID1DataLenSize),
		pdu.EncData: c.crypt(data),
	}
	f[pdu.Mac] = c.tag(f)
	return f
}

func (c *ctr) open(f *pdu.Fields) ([]byte, error) {
	if subtle.ConstantTimeCompare(f[pdu.Mac], c.tag(f)) != 1 {
		return nil, badDataTag(f.Int(pdu.SN))
	}
	return c.crypt(f[pdu.EncData]), nil
}
