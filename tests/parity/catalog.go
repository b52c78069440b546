package main

// The catalog's files, as docs/formats.md describes them.

import (
	"bytes"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sort"
	"strconv"
	"strings"
)

const logSuffix, manifestSuffix = ".audit.jsonl", ".json"

// verifyCatalog goes on past a damaged subject. keys holds every HMAC key, oldest first.
func verifyCatalog(catalog string, keys [][]byte) (summary string, problems []error) {
	var rows, events int
	var needsLedger bool
	folder := filepath.Join(catalog, "subjects")
	ids := subjectIDs(folder)
	if len(ids) == 0 {
		problems = append(problems, errors.New("there is no subject to check"))
	}
	for _, id := range ids {
		err := attempt(func() {
			count, byDaemon := verifySubject(folder, id, keys)
			rows, needsLedger = rows+count, needsLedger || byDaemon
		})
		if err != nil {
			problems = append(problems, fmt.Errorf("%s: %w", id, err))
		}
	}
	if err := attempt(func() { events = verifyLedger(filepath.Join(catalog, "ledger")) }); err != nil {
		problems = append(problems, fmt.Errorf("ledger: %w", err))
	} else if needsLedger && events == 0 {
		problems = append(problems, errors.New("ledger: it is missing"))
	}
	return fmt.Sprintf("verified: %d subjects, %d rows, %d events", len(ids), rows, events), problems
}

// subjectIDs counts both files, so that the loss of either is noticed.
func subjectIDs(folder string) []string {
	found := object{}
	for _, entry := range must(os.ReadDir(folder)) {
		for _, suffix := range []string{logSuffix, manifestSuffix} {
			if strings.HasSuffix(entry.Name(), suffix) {
				found[strings.TrimSuffix(entry.Name(), suffix)] = nil
			}
		}
	}
	return sortedNames(found)
}

func verifySubject(folder, id string, keys [][]byte) (rows int, byDaemon bool) {
	previous, newestKey := "GENESIS", 1
	var manifestHash any
	lines := readLines(filepath.Join(folder, id+logSuffix))
	for i, line := range lines {
		within(fmt.Sprintf("row %d", i+1), func() {
			row := parseObject(line)
			key := keyNumber(row)
			require(key <= len(keys), "key k%d was not given", key)
			require(hmacHolds(row, keys[key-1]), "wrong HMAC")
			require(key >= newestKey, "signed with a retired key")
			require(row.text("candidate_id") == id, "belongs to another subject")
			require(row.text("prev_chain_hash") == previous, "does not link to the row before")
			previous, newestKey = row.text("row_hmac"), key
			if row["manifest_sha256"] != nil {
				manifestHash = row.text("manifest_sha256")
			}
		})
	}
	within("manifest", func() {
		manifest := parseObject(must(os.ReadFile(filepath.Join(folder, id+manifestSuffix))))
		require(manifest.text("candidate_id") == id, "belongs to another subject")
		require(manifest.text("audit_log_chain_root") == previous, "its root is not the last row's HMAC")
		// A log that another runtime wrote has no manifest_sha256 until it is adopted.
		require(manifestHash == nil || manifestHash == hashManifest(manifest), "its hash is not the log's")
	})
	return len(lines), manifestHash != nil
}

func readLines(path string) [][]byte {
	data := must(os.ReadFile(path))
	require(bytes.HasSuffix(data, []byte("\n")), "%s is empty or cut", filepath.Base(path))
	return bytes.Split(data[:len(data)-1], []byte("\n"))
}

func keyNumber(row object) int {
	if row["key_id"] == nil {
		return 1
	}
	id := row.text("key_id")
	number, err := strconv.Atoi(strings.TrimPrefix(id, "k"))
	require(err == nil && number >= 2 && id == fmt.Sprint("k", number), "key_id is not k2, k3, ...")
	return number
}

func hmacHolds(row object, key []byte) bool {
	mac := hmac.New(sha256.New, key)
	mac.Write([]byte(row.text("prev_chain_hash")))
	mac.Write(canon(row.without("row_hmac")))
	return hmac.Equal(mac.Sum(nil), asHash(strings.TrimPrefix(row.text("row_hmac"), "hmac-sha256:"), "row_hmac"))
}

func hashManifest(manifest object) string {
	return hex.EncodeToString(digest(canon(manifest.without("audit_log_chain_root"))))
}

// verifyLedger returns 0 where there is none, as in a catalog of another runtime.
func verifyLedger(folder string) (events int) {
	entries, err := os.ReadDir(folder)
	require(err == nil || errors.Is(err, os.ErrNotExist), "%v", err)
	first := func(i int) int { return must(strconv.Atoi(strings.TrimSuffix(entries[i].Name(), ".jsonl"))) }
	sort.Slice(entries, func(i, j int) bool { return first(i) < first(j) })
	var previous any
	for _, entry := range entries {
		for _, line := range readLines(filepath.Join(folder, entry.Name())) {
			events++
			within(fmt.Sprintf("event %d", events), func() {
				event := parseObject(line)
				require(event.count("sequence_number") == uint64(events), "out of sequence")
				require(event["previous_hash"] == previous, "does not link to the event before")
				link, _ := previous.(string)
				hash := digest([]byte(link), canon(event.without("previous_hash", "event_hash")))
				require(bytes.Equal(hash, event.hash("event_hash")), "wrong hash")
				previous = event["event_hash"]
			})
		}
	}
	return events
}
