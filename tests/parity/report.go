package main

// "Verifying a report" in docs/seals.md. Step 8 is optional there, and is left out.

import (
	"bytes"
	"fmt"
	"time"
)

// An entry is one row of the whole log. row is nil where the window leaves it out.
type entry struct {
	ts, occurredAt any
	hash           []byte
	row            object
}

// verifyReport returns what was proved. kept is the text of an earlier checkpoint, or nil.
func verifyReport(report object, keys publicKeys, kept []byte) string {
	var head checkpoint
	var leaf object
	var log []entry
	step := func(number int, check func()) { within(fmt.Sprint("step ", number), check) }
	step(1, func() {
		keys.verifyDocument(report)
		require(report["schema"] == "subject_audit_response.v1", "not a report")
		require(report.child("chain_verification")["verified"] == true, "the report says that its log is damaged")
		require(len(report.child("audit_log_window").list("parked_rows")) == 0, "the log is quarantined")
		require(report.child("proof")["schema"] == "subject_proof.v1", "the proof has an unknown schema")
	})
	proof, window, id := report.child("proof"), report.child("audit_log_window"), report.text("candidate_id")
	step(2, func() {
		head = verifyClosing(proof, keys)
		require(proof.child("closing").text("time") == report.text("generated_at"), "the proof is of another time")
	})
	step(3, func() { leaf = verifySlot(proof, id) })
	step(4, func() {
		log = wholeLog(window.children("rows"), proof.children("omitted"), id)
		require(uint64(len(log)) == leaf.count("rows"), "%d rows, but %d were sealed", len(log), leaf.count("rows"))
		require(report.child("chain_verification").count("rows_checked") == leaf.count("rows"), "wrong rows_checked")
		require(beginsWith(log, leaf), "the rows are not those that were sealed")
	})
	step(5, func() { verifyWindow(log, window) })
	step(6, func() { verifyManifest(report, log, leaf) })
	step(7, func() { verifyDecisions(report, log) })
	known := map[checkpoint]object{head: leaf}
	if proof["since"] != nil {
		step(9, func() {
			earlier, earlierLeaf := verifySince(proof, keys, head, log, id)
			known[earlier] = earlierLeaf
		})
	}
	summary := fmt.Sprintf("verified: %s, %d of %d sealed rows, from %s to %s, %d decisions",
		id, len(window.list("rows")), len(log), canon(window["from"]), canon(window["to"]), len(report.list("decisions")))
	if kept != nil {
		step(10, func() {
			keptLeaf, found := known[keys.openCheckpoint(string(kept))]
			require(found, "the proof is not about the kept checkpoint")
			require(keptLeaf != nil, "the kept checkpoint does not cover the subject")
			summary += fmt.Sprintf("\nunchanged since the kept checkpoint: %d rows", keptLeaf.count("rows"))
		})
	}
	return summary + "\nall but the rows, the manifest and the decisions shown rests on the signature alone"
}

// verifyClosing and verifySlot take the proof or its `since`, which have the same members.
func verifyClosing(proof object, keys publicKeys) checkpoint {
	head := keys.openCheckpoint(proof.text("checkpoint"))
	require(included(leafHash(proof.child("closing")), head.size-1, head.size, proof.hashes("closing_path"), head.root[:]),
		"the closing leaf is not the tree's last")
	return head
}

func verifySlot(proof object, id string) object {
	slot, closing := proof.child("slot"), proof.child("closing")
	leaf := slot.child("leaf")
	require(included(leafHash(leaf), slot.count("index"), closing.count("slots"), slot.hashes("path"), closing.hash("slots_root")),
		"the leaf is not in its slot")
	require(leaf.text("candidate_id") == id, "the leaf is another subject's")
	return leaf
}

func wholeLog(shown, omitted []object, id string) (log []entry) {
	for len(shown)+len(omitted) > 0 {
		if len(omitted) > 0 && omitted[0].count("row") == uint64(len(log)+1) {
			stub := omitted[0]
			log, omitted = append(log, entry{stub["ts"], stub["occurred_at"], stub.hash("sha256"), nil}), omitted[1:]
			continue
		}
		require(len(shown) > 0, "the omitted rows are misnumbered, or a shown row is missing")
		row := shown[0]
		require(row.text("candidate_id") == id, "row %d is another subject's", len(log)+1)
		log, shown = append(log, entry{row["ts"], row["occurred_at"], digest(canon(row)), row}), shown[1:]
	}
	return log
}

// beginsWith tells whether the log's first rows are those that a subject leaf sealed.
func beginsWith(log []entry, leaf object) bool {
	rows := leaf.count("rows")
	if rows == 0 || rows > uint64(len(log)) {
		return false
	}
	sum := make([]byte, 32)
	for _, e := range log[:rows] {
		sum = digest(sum, canon([]any{e.ts, e.occurredAt}), e.hash)
	}
	return bytes.Equal(sum, leaf.hash("digest"))
}

func instant(value any) (time.Time, error) {
	text, _ := value.(string)
	parsed, err := time.Parse(time.RFC3339Nano, text)
	return parsed.Truncate(time.Microsecond), err
}

func verifyWindow(log []entry, window object) {
	inside := func(value any) bool {
		at, err := instant(value)
		return err != nil || (window["from"] == nil || !at.Before(must(instant(window["from"])))) &&
			(window["to"] == nil || !at.After(must(instant(window["to"]))))
	}
	for i, e := range log {
		belongs := inside(e.ts) || e.occurredAt != nil && inside(e.occurredAt)
		require(!belongs || e.row != nil, "row %d is inside the window and was left out", i+1)
		require(belongs || e.row == nil, "row %d is shown but is outside the window", i+1)
	}
}

func verifyManifest(report object, log []entry, leaf object) {
	manifest, root, hash := report.child("manifest"), leaf.text("chain_root"), leaf.text("manifest_sha256")
	require(hashManifest(manifest) == hash, "the manifest is not the one that was sealed")
	last := log[len(log)-1].row
	require(manifest["audit_log_chain_root"] == root && report.child("chain_verification")["chain_root"] == root &&
		(last == nil || last["row_hmac"] == root), "the chain root is not the one that was sealed")
	for i := len(log) - 1; i >= 0 && log[i].row != nil; i-- {
		if stated := log[i].row["manifest_sha256"]; stated != nil {
			require(stated == hash, "row %d names another manifest", i+1)
			break
		}
	}
}

func verifyDecisions(report object, log []entry) {
	unclaimed := map[uint64]object{}
	mayBeErased := false
	for i, e := range log {
		if e.row == nil {
			mayBeErased = true
		} else if detail, ok := e.row["detail"].(object); ok {
			kind := e.row.child("accessor")["kind"]
			if kind == "decision" {
				unclaimed[uint64(i+1)] = e.row
			}
			mayBeErased = mayBeErased || kind == "erasure" && detail["scope"] == "all"
		}
	}
	claim := func(value any) object {
		number := asCount(value, "row")
		row := unclaimed[number]
		require(row != nil, "row %d is no decision, or is accounted for twice", number)
		delete(unclaimed, number)
		return row
	}
	for _, decision := range report.children("decisions") {
		row, salt := claim(decision["row"]), fromBase64(decision.text("salt"))
		hash := digest(salt, canon(decision.without("row", "salt")))
		require(len(salt) == 16 && bytes.Equal(hash, row.child("sealed").hash("sha256")),
			"the decision of row %d is not what was sealed", decision.count("row"))
	}
	if report["erased"] != nil {
		erased := mayBeErased && report.child("manifest")["status"] == "erased"
		for _, gone := range report.child("erased").children("rows") {
			require(claim(gone["row"])["sealed"] == nil || erased, "row %d is called erased without an erasure", gone.count("row"))
		}
	}
	for _, number := range report.child("proof").list("key_missing") {
		claim(number)
	}
	require(len(unclaimed) == 0, "%d decisions were left out", len(unclaimed))
}

// verifySince returns the earlier checkpoint and the subject's leaf under it, which is nil if it had none yet.
func verifySince(proof object, keys publicKeys, head checkpoint, log []entry, id string) (checkpoint, object) {
	since := proof.child("since")
	earlier := verifyClosing(since, keys)
	require(earlier.origin == head.origin, "the earlier checkpoint is another installation's")
	require(consistent(earlier.size, head.size, earlier.root[:], head.root[:], since.hashes("consistency")),
		"the tree does not extend the earlier one")
	if since["slot"] == nil {
		return earlier, nil
	}
	leaf := verifySlot(since, id)
	require(since.child("slot").count("index") == proof.child("slot").count("index"), "the subject's slot has moved")
	require(beginsWith(log, leaf), "the log does not begin with the rows sealed earlier")
	return earlier, leaf
}
