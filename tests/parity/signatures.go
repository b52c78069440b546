package main

import (
	"bytes"
	"crypto/ed25519"
	"crypto/x509"
	"encoding/base64"
	"encoding/hex"
	"encoding/pem"
	"strconv"
	"strings"
)

// publicKeys has more than one member once the signing key has been rotated.
type publicKeys []ed25519.PublicKey

func parsePublicKey(data []byte) ed25519.PublicKey {
	block, _ := pem.Decode(data)
	require(block != nil, "the public key is not PEM")
	return as[ed25519.PublicKey](must(x509.ParsePKIXPublicKey(block.Bytes)), "the Ed25519 public key")
}

func fromBase64(text string) []byte { return must(base64.StdEncoding.Strict().DecodeString(text)) }

func (keys publicKeys) verifyDocument(document object) {
	scheme, signature, _ := strings.Cut(document.text("signature"), ":")
	require(scheme == "ed25519", "the signature is not Ed25519")
	for _, key := range keys {
		if hex.EncodeToString(digest(key)[:16]) == document.text("signing_key") {
			signed := canon(document.without("signature"))
			require(ed25519.Verify(key, signed, fromBase64(signature)), "wrong signature")
			return
		}
	}
	require(false, "signed by a key that was not given")
}

type checkpoint struct {
	origin string
	size   uint64
	root   [32]byte
}

func (keys publicKeys) openCheckpoint(note string) checkpoint {
	body, signatures, _ := strings.Cut(note, "\n\n")
	lines := strings.Split(body, "\n")
	require(len(lines) == 3 && strings.HasSuffix(signatures, "\n"), "the checkpoint is not a signed note of three lines")
	require(keys.signedNote(lines[0], body+"\n", signatures), "the checkpoint has no valid signature of a given key")
	size, root := must(strconv.ParseUint(lines[1], 10, 64)), fromBase64(lines[2])
	require(size > 0 && strconv.FormatUint(size, 10) == lines[1] && len(root) == 32, "the checkpoint is malformed")
	return checkpoint{lines[0], size, *(*[32]byte)(root)}
}

func (keys publicKeys) signedNote(origin, body, signatures string) bool {
	prefix := "\u2014 " + origin + " "
	for _, line := range strings.Split(signatures, "\n") {
		if !strings.HasPrefix(line, prefix) {
			continue
		}
		signature := fromBase64(line[len(prefix):])
		for _, key := range keys {
			id := digest([]byte(origin), []byte{'\n', 1}, key)[:4]
			if bytes.HasPrefix(signature, id) && ed25519.Verify(key, []byte(body), signature[4:]) {
				return true
			}
		}
	}
	return false
}
