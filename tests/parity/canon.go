package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"math"
	"regexp"
	"sort"
	"strconv"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

// Matches every escape in JSON text. The group is half a surrogate pair.
var escape = regexp.MustCompile(`(?i)\\(?:ud[89ab]..\\ud[c-f]..|(ud[89a-f])|.)`)

// parse reads one JSON value, and refuses what encoding/json would mend in silence: bad UTF-8, lone surrogates
// and duplicate keys.
func parse(data []byte) any {
	require(utf8.Valid(data) && json.Valid(data), "not JSON in UTF-8")
	for _, match := range escape.FindAllSubmatch(data, -1) {
		require(match[1] == nil, "lone surrogate")
	}
	decoder := json.NewDecoder(bytes.NewReader(data))
	return readValue(decoder)
}

func parseObject(data []byte) object { return as[object](parse(data), "the JSON object") }

func readValue(decoder *json.Decoder) any {
	switch token := must(decoder.Token()); token {
	case json.Delim('{'):
		members := object{}
		for decoder.More() {
			name := must(decoder.Token()).(string)
			_, seen := members[name]
			require(!seen, "duplicate key")
			members[name] = readValue(decoder)
		}
		must(decoder.Token())
		return members
	case json.Delim('['):
		items := []any{}
		for decoder.More() {
			items = append(items, readValue(decoder))
		}
		must(decoder.Token())
		return items
	default:
		return token
	}
}

// canon is RFC 8785, for the values that parse returns.
func canon(value any) []byte { return appendValue(nil, value) }

func appendValue(out []byte, value any) []byte {
	switch value := value.(type) {
	case nil:
		return append(out, "null"...)
	case bool:
		return strconv.AppendBool(out, value)
	case float64:
		return append(out, spellNumber(value)...)
	case string:
		return appendString(out, value)
	case []any:
		out = append(out, '[')
		for i, item := range value {
			if i > 0 {
				out = append(out, ',')
			}
			out = appendValue(out, item)
		}
		return append(out, ']')
	case object:
		out = append(out, '{')
		for i, name := range sortedNames(value) {
			if i > 0 {
				out = append(out, ',')
			}
			out = appendValue(append(appendString(out, name), ':'), value[name])
		}
		return append(out, '}')
	}
	panic(fmt.Sprintf("%T is not a JSON value", value))
}

// sortedNames orders by UTF-16 code units, which differs from Go's byte order above U+FFFF.
func sortedNames(members object) (names []string) {
	units := map[string]string{}
	for name := range members {
		var bigEndian []byte
		for _, unit := range utf16.Encode([]rune(name)) {
			bigEndian = append(bigEndian, byte(unit>>8), byte(unit))
		}
		names, units[name] = append(names, name), string(bigEndian)
	}
	sort.Slice(names, func(i, j int) bool { return units[names[i]] < units[names[j]] })
	return names
}

// spellNumber is ECMAScript's Number::toString.
func spellNumber(number float64) string {
	if number == 0 {
		return "0"
	}
	if size := math.Abs(number); size >= 1e-6 && size < 1e21 {
		return strconv.FormatFloat(number, 'f', -1, 64)
	}
	// Go pads an exponent to two digits. Only -7, -8 and -9 are that short here.
	return strings.Replace(strconv.FormatFloat(number, 'e', -1, 64), "e-0", "e-", 1)
}

// appendString stands in for encoding/json, which always escapes U+2028 and U+2029 and has no \b or \f.
func appendString(out []byte, text string) []byte {
	out = append(out, '"')
	for _, b := range []byte(text) {
		if short := strings.IndexByte("\"\\\b\t\n\f\r", b); short >= 0 {
			out = append(out, '\\', `"\btnfr`[short])
		} else if b < 0x20 {
			out = fmt.Appendf(out, `\u%04x`, b)
		} else {
			out = append(out, b)
		}
	}
	return append(out, '"')
}
