package main

import (
	"encoding/hex"
	"fmt"
	"math"
)

// A failure ends the check of one subject, ledger or report. It travels as a panic, so that a missing or mistyped
// member can never be mistaken for a zero value, and attempt turns it back into an error.
type failure struct{ error }

func require(holds bool, format string, values ...any) {
	if !holds {
		panic(failure{fmt.Errorf(format, values...)})
	}
}

func must[T any](value T, err error) T {
	require(err == nil, "%v", err)
	return value
}

func attempt(check func()) (err error) {
	defer func() {
		switch caught := recover().(type) {
		case nil:
		case failure:
			err = caught.error
		default:
			panic(caught)
		}
	}()
	check()
	return nil
}

// within names the place in any failure of check.
func within(place string, check func()) {
	err := attempt(check)
	require(err == nil, "%s: %v", place, err)
}

// An object is read by exact member names. Go's struct decoding ignores case and drops unknown members.
type object map[string]any

func as[T any](value any, name string) T {
	typed, ok := value.(T)
	require(ok, "%s is missing or has the wrong type", name)
	return typed
}

func asCount(value any, name string) uint64 {
	number := as[float64](value, name)
	require(number >= 0 && number < 1<<53 && number == math.Trunc(number), "%s is not a count", name)
	return uint64(number)
}

func asHash(value any, name string) []byte {
	text := as[string](value, name)
	raw, err := hex.DecodeString(text)
	require(err == nil && len(raw) == 32 && hex.EncodeToString(raw) == text, "%s is not 64 lower-case hex digits", name)
	return raw
}

func (o object) text(name string) string  { return as[string](o[name], name) }
func (o object) child(name string) object { return as[object](o[name], name) }
func (o object) list(name string) []any   { return as[[]any](o[name], name) }
func (o object) count(name string) uint64 { return asCount(o[name], name) }
func (o object) hash(name string) []byte  { return asHash(o[name], name) }

func (o object) children(name string) (children []object) {
	for _, item := range o.list(name) {
		children = append(children, as[object](item, name))
	}
	return children
}

func (o object) hashes(name string) (hashes [][]byte) {
	for _, item := range o.list(name) {
		hashes = append(hashes, asHash(item, name))
	}
	return hashes
}

func (o object) without(names ...string) object {
	rest := object{}
	for name, value := range o {
		rest[name] = value
	}
	for _, name := range names {
		delete(rest, name)
	}
	return rest
}
