// Parity checks subjectd's files and reports, and speaks its protocol, with none of its code.
package main

import (
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"os"
	"strings"
)

const usage = `usage:
  parity verify -key FILE [-key FILE ...] CATALOG
  parity report -public-key FILE [-public-key FILE ...] [-checkpoint FILE] REPORT
  parity record -socket PATH -token-file FILE -kind CODE -purpose CODE [-field NAME ...] [-event-id ID] ID ...
  parity canon < JSON
  parity merkle CASE ...`

var commands = map[string]func(*flag.FlagSet){
	"verify": verifyCommand,
	"report": reportCommand,
	"record": recordCommand,
	"canon":  canonCommand,
	"merkle": merkleCommand,
}

func main() {
	expectUsage(len(os.Args) > 1 && commands[os.Args[1]] != nil)
	if err := attempt(func() { commands[os.Args[1]](flag.NewFlagSet(os.Args[1], flag.ExitOnError)) }); err != nil {
		fmt.Fprintln(os.Stderr, "failed:", err)
		os.Exit(1)
	}
}

func expectUsage(holds bool) {
	if !holds {
		fmt.Fprintln(os.Stderr, usage)
		os.Exit(2)
	}
}

// operands parses the flags and returns what follows them.
func operands(flags *flag.FlagSet) []string {
	expectUsage(flags.Parse(os.Args[2:]) == nil)
	return flags.Args()
}

func repeated(flags *flag.FlagSet, name, help string) *[]string {
	var values []string
	flags.Func(name, help, func(value string) error {
		values = append(values, value)
		return nil
	})
	return &values
}

func jsonList(texts []string) (items []any) {
	for _, text := range texts {
		items = append(items, text)
	}
	return items
}

func verifyCommand(flags *flag.FlagSet) {
	keyFiles := repeated(flags, "key", "an HMAC key; after a rotation give each, oldest first")
	expectUsage(len(operands(flags)) == 1 && len(*keyFiles) > 0)
	var keys [][]byte
	for _, path := range *keyFiles {
		keys = append(keys, must(os.ReadFile(path)))
	}
	summary, problems := verifyCatalog(flags.Arg(0), keys)
	for _, problem := range problems {
		fmt.Fprintln(os.Stderr, problem)
	}
	require(len(problems) == 0, "the catalog does not verify")
	fmt.Println(summary)
}

func reportCommand(flags *flag.FlagSet) {
	keyFiles := repeated(flags, "public-key", "signing.pub; after a rotation give each")
	keptFile := flags.String("checkpoint", "", "a checkpoint kept from earlier")
	expectUsage(len(operands(flags)) == 1 && len(*keyFiles) > 0)
	var keys publicKeys
	for _, path := range *keyFiles {
		keys = append(keys, parsePublicKey(must(os.ReadFile(path))))
	}
	var kept []byte
	if *keptFile != "" {
		kept = must(os.ReadFile(*keptFile))
	}
	fmt.Println(verifyReport(parseObject(must(os.ReadFile(flags.Arg(0)))), keys, kept))
}

func recordCommand(flags *flag.FlagSet) {
	socket := flags.String("socket", "", "the daemon's socket")
	tokenFile := flags.String("token-file", "", "a service token")
	kind := flags.String("kind", "", "the kind of access")
	purpose := flags.String("purpose", "", "its purpose")
	fields := repeated(flags, "field", "a field that was read")
	eventID := flags.String("event-id", "", "makes a retry safe")
	expectUsage(len(operands(flags)) > 0 && *socket != "" && *tokenFile != "")
	request := object{
		"op": "access.record", "candidate_ids": jsonList(flags.Args()),
		"kind": *kind, "purpose": *purpose, "fields": jsonList(*fields),
	}
	if *eventID != "" {
		request["event_id"] = *eventID
	}
	daemon := connect(*socket, strings.TrimSpace(string(must(os.ReadFile(*tokenFile)))))
	defer daemon.connection.Close()
	fmt.Printf("%s\n", canon(daemon.call(request)))
}

func canonCommand(flags *flag.FlagSet) {
	expectUsage(len(operands(flags)) == 0)
	must(os.Stdout.Write(canon(parse(must(io.ReadAll(os.Stdin))))))
}

// merkleCommand prints true or false for each proof, in the test format of github.com/transparency-dev/merkle.
func merkleCommand(flags *flag.FlagSet) {
	expectUsage(len(operands(flags)) > 0)
	for _, path := range flags.Args() {
		var c struct {
			LeafIdx                      *uint64
			TreeSize, Size1, Size2       uint64
			LeafHash, Root, Root1, Root2 []byte
			Proof                        [][]byte
		}
		require(json.Unmarshal(must(os.ReadFile(path)), &c) == nil, "%s is not a case", path)
		if c.LeafIdx != nil {
			fmt.Println(included(c.LeafHash, *c.LeafIdx, c.TreeSize, c.Proof, c.Root))
		} else {
			fmt.Println(consistent(c.Size1, c.Size2, c.Root1, c.Root2, c.Proof))
		}
	}
}
