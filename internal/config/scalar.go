package config

import (
	"encoding"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"reflect"
	"strconv"
	"strings"
)

func unmarshalText(n *node, target encoding.TextUnmarshaler) error {
	if !n.isScalar() {
		return fmt.Errorf("expected text, found %s", n.describe(false))
	}
	err := target.UnmarshalText([]byte(n.text))
	if err == nil {
		return nil
	}
	switch target.(type) {
	case *netip.Addr:
		return fmt.Errorf("expected an IP address such as 198.18.0.2, found %.60q", n.text)
	case *netip.Prefix:
		return fmt.Errorf("expected a subnet such as 198.18.0.0/24, found %.60q", n.text)
	case *netip.AddrPort:
		return fmt.Errorf("expected an IP address and port such as 198.18.0.1:1884, found %.60q", n.text)
	}
	return err
}

func setScalar(n *node, v reflect.Value, isFile bool) error {
	switch {
	case v.Kind() == reflect.String:
		if n.kind != quoted && (n.kind != bare || !isFile) {
			return fmt.Errorf("expected text, found %s", n.describe(true))
		}
		v.SetString(strings.Clone(n.text)) // or it would keep the whole document in memory
	case v.Kind() == reflect.Bool:
		truth, ok := truthValues[strings.ToLower(n.text)]
		if !ok || n.kind != bare {
			return fmt.Errorf("expected true or false, found %s", n.describe(true))
		}
		v.SetBool(truth)
	case v.CanFloat():
		value, ok := n.number()
		if !ok {
			return notANumber(n, "a number")
		}
		v.SetFloat(value)
	case v.CanInt(), v.CanUint():
		return setInteger(n, v)
	default:
		return errors.New("this key cannot be set")
	}
	return nil
}

var truthValues = map[string]bool{"true": true, "yes": true, "on": true, "false": false, "no": false, "off": false}

// setInteger reads decimal, where a leading zero does not mean octal, 0x for hexadecimal, and 1e6.
func setInteger(n *node, v reflect.Value) error {
	text, negative := strings.CutPrefix(strings.ReplaceAll(n.text, "_", ""), "-")
	base := 10
	if digits, isHex := strings.CutPrefix(strings.ToLower(text), "0x"); isHex {
		text, base = digits, 16
	}
	size, err := strconv.ParseUint(text, base, 64)
	tooLarge := errors.Is(err, strconv.ErrRange)
	if value, ok := n.number(); err != nil && ok && value == math.Trunc(value) {
		size, err, tooLarge = uint64(math.Abs(value)), nil, math.Abs(value) >= 1<<53
	}
	if err != nil && !tooLarge || n.kind != bare {
		return notANumber(n, "a whole number")
	}
	most := uint64(math.MaxUint64) >> (64 - v.Type().Bits())
	if v.CanInt() {
		most >>= 1
	}
	switch {
	case v.CanUint() && (tooLarge || size > most || negative && size > 0):
		return fmt.Errorf("must be from 0 to %d, not %.40s", most, n.text)
	case tooLarge || size > most:
		return fmt.Errorf("%.40s is out of range", n.text)
	case v.CanUint():
		v.SetUint(size)
	case negative:
		v.SetInt(-int64(size))
	default:
		v.SetInt(int64(size))
	}
	return nil
}

func notANumber(n *node, wanted string) error {
	hint := ""
	if _, isNumber := (&node{kind: bare, text: n.text}).number(); isNumber && n.kind == quoted {
		hint = "; leave out the quotes"
	} else if strings.Contains(n.text, ",") {
		hint = "; write a decimal point and no commas"
	} else if strings.HasSuffix(n.text, "%") {
		hint = "; write a share, such as 0.1 for 10%"
	}
	return fmt.Errorf("expected %s, found %s%s", wanted, n.describe(true), hint)
}
