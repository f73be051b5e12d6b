package openflow

import (
	"io"
	"math/rand/v2"
	"net"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const keepalive = 5 * time.Second

// scripted connects to a switch that sends hello, and then whatever answer returns for each message.
func scripted(t *testing.T, answer func(frame) []byte) (*Conn, error) {
	ours, theirs := net.Pipe()
	go func() {
		for {
			f, err := readFrame(theirs)
			if err != nil {
				return
			}
			reply := appendMessage(nil, 0, hello)
			if f.kind != typeHello {
				reply = answer(f)
			}
			if len(reply) > 0 {
				_, _ = theirs.Write(reply) // the next read fails too
			}
		}
	}()
	conn, err := Open(t.Context(), ours, keepalive)
	if err == nil {
		t.Cleanup(conn.Close)
	}
	return conn, err
}

func reply(to frame, kind uint8, body ...byte) []byte {
	return appendMessage(nil, to.xid, plain{typ: kind, body: body})
}

func polite(f frame) []byte {
	switch f.kind {
	case typeBarrierRequest:
		return reply(f, typeBarrierReply)
	case typeEchoRequest:
		return reply(f, typeEchoReply)
	default:
		return nil
	}
}

func TestEchoesKeepAConnectionAndSilenceEndsIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		hangsAt := time.Now().Add(time.Hour + time.Second)
		conn, err := scripted(t, func(f frame) []byte {
			if time.Now().After(hangsAt) {
				return nil
			}
			return polite(f)
		})
		require.NoError(t, err)
		time.Sleep(time.Until(hangsAt))
		require.True(t, conn.Alive(time.Second))
		time.Sleep(time.Second)
		require.False(t, conn.Alive(time.Second))
		<-conn.Done()
		assert.Equal(t, 3*keepalive, time.Since(hangsAt))
		assert.EqualError(t, conn.Send(barrier), "the switch was silent for 15s")
	})
}

func TestTheSwitchsEchoIsAnswered(t *testing.T) {
	echoed := make(chan frame, 1)
	_, err := scripted(t, func(f frame) []byte {
		switch f.kind {
		case typeSetAsync:
			return reply(frame{xid: 77}, typeEchoRequest, 'h', 'i')
		case typeEchoReply:
			echoed <- f
		}
		return polite(f)
	})
	require.NoError(t, err)
	assert.Equal(t, frame{version, typeEchoReply, 77, []byte("hi")}, <-echoed)
}

func TestARequestThatIsNeverAnsweredEndsTheConnection(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		_, err := scripted(t, func(f frame) []byte {
			if f.kind == typeBarrierRequest {
				return nil
			}
			return polite(f)
		})
		assert.ErrorContains(t, err, "unanswered for 1m0s")
	})
}

func TestABundleWithARefusedChangeIsDiscarded(t *testing.T) {
	var requests []byte
	adds := 0
	conn, err := scripted(t, func(f frame) []byte {
		if f.kind != typeExperimenter {
			return polite(f)
		}
		if be.Uint32(f.body[4:]) == onfBundleControl {
			requests = append(requests, f.body[13])
		} else if adds++; adds == 2 {
			return reply(f, typeError, 0, 6, 0, 3)
		}
		return nil
	})
	require.NoError(t, err)
	err = conn.Commit(GroupMod{Add, Group{ID: 1}}, GroupMod{Add, Group{ID: 2, Type: Select}}, GroupMod{Add, Group{ID: 3}})
	assert.EqualError(t, err, "OFPGMFC_OUT_OF_GROUPS in answer to: group add group_id=2,type=select")
	assert.Equal(t, []byte{bundleOpen.body[13], bundleDiscard.body[13]}, requests)
}

func TestAnAnswerMayComeInParts(t *testing.T) {
	random := rand.New(rand.NewPCG(5, 6))
	first, second := randomRule(random), randomRule(random)
	conn, err := scripted(t, func(f frame) []byte {
		if f.kind != typeMultipartRequest {
			return polite(f)
		}
		part := func(more byte, rule Rule) []byte {
			return reply(f, typeMultipartReply, append([]byte{0, multipartFlow, 0, more, 0, 0, 0, 0}, statsRecord(rule)...)...)
		}
		return slices.Concat(part(1, first), reply(frame{}, typeEchoReply), part(0, second))
	})
	require.NoError(t, err)
	rules, err := conn.Rules(Filter{})
	require.NoError(t, err)
	assert.Equal(t, []RuleStats{{Rule: first}, {Rule: second}}, rules)
}

func TestDescriptionsArePrintable(t *testing.T) {
	b := make([]byte, 1056)
	copy(b[256:], "Box\x1b[2J\n")
	copy(b[512:], "1.\xff")
	text, err := parseDescription(b)
	require.NoError(t, err)
	assert.Equal(t, "Box [2J 1.?", text)
}

func statsRecord(rule Rule) []byte {
	b := make([]byte, 48)
	b[2] = rule.Table
	be.PutUint16(b[12:], rule.Priority)
	be.PutUint64(b[24:], rule.Cookie)
	b = append(appendMatch(b, rule.Match), rule.Instructions...)
	be.PutUint16(b, uint16(len(b)))
	return b
}

// FuzzAnswers parses bytes as each kind of answer, and prints whatever is accepted.
func FuzzAnswers(f *testing.F) {
	random := rand.New(rand.NewPCG(3, 4))
	for range 20 {
		f.Add(statsRecord(randomRule(random)))
	}
	f.Add(append([]byte{0, 40, 1, 0, 0, 0, 0, 1}, Bucket(1, Restart())...))
	f.Add(append([]byte{0, 24, 0, 5, 0, 0, 0, 1}, element(bandDrop, make([]byte, 8))...))
	f.Fuzz(func(t *testing.T, b []byte) {
		offersOurVersion(frame{body: b})
		_, _ = parseFeatures(b)
		_, _ = parseDescription(b)
		rules, _ := parseRules(b)
		for _, r := range rules {
			r.Match.Metadata()
			r.Match.Destination()
			r.Instructions.Reference()
			require.NotEmpty(t, r.String())
			again, err := parseRules(statsRecord(r.Rule))
			require.NoError(t, err)
			require.Equal(t, r.Rule, again[0].Rule)
		}
		groups, _ := parseGroups(b)
		for _, g := range groups {
			require.NotEmpty(t, g.String())
		}
		meters, _ := parseMeters(b)
		for _, m := range meters {
			require.NotEmpty(t, m.String())
		}
	})
}

// FuzzConn has a switch send bytes, whatever it is asked. Every request must end, and leave no goroutine.
func FuzzConn(f *testing.F) {
	opening := append(appendMessage(nil, 0, hello), reply(frame{xid: 2}, typeBarrierReply)...)
	f.Add(opening)
	f.Add(append(opening, reply(frame{xid: 3}, typeMultipartReply, make([]byte, 48)...)...))
	f.Add(append(opening, reply(frame{xid: 3}, typeError, 0, 1, 0, 1)...))
	f.Add([]byte("GET / HTTP/1.1\r\n\r\n"))
	f.Fuzz(func(t *testing.T, script []byte) {
		synctest.Test(t, func(t *testing.T) {
			ours, theirs := net.Pipe()
			go func() { _, _ = io.Copy(io.Discard, theirs) }()
			go func() {
				for i := range script {
					synctest.Wait() // lets the next request go out before its answer comes
					if _, err := theirs.Write(script[i : i+1]); err != nil {
						return
					}
				}
			}()
			conn, err := Open(t.Context(), ours, keepalive)
			if err != nil {
				return
			}
			_, _ = conn.MaxGroups(Indirect)
			_, _ = conn.MaxMeter()
			_, _ = conn.Features()
			_ = conn.Commit(GroupMod{})
			<-conn.Done()
			require.Error(t, conn.Err())
			conn.Close()
		})
	})
}
