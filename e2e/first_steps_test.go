package e2e

import (
	"encoding/binary"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"unicode/utf16"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/priodex/priodex/internal/cli/load"
	"github.com/priodex/priodex/internal/testenv"
	"github.com/priodex/priodex/internal/testenv/mqtttest"
)

func TestALineThatNamesNoCommandGetsHelp(t *testing.T) {
	coordinator := testenv.Binary(t, "coordinator")
	assert.Contains(t, testenv.Run(t, coordinator), "Usage: coordinator <command>")
	assert.Contains(t, testenv.Run(t, coordinator, "queues"), "Usage: coordinator queues <command>")
	assert.Contains(t, testenv.Run(t, coordinator, "help", "record"), "--payloads")
}

func TestARequestMayBeInUTF16(t *testing.T) {
	var body []byte
	for _, unit := range utf16.Encode([]rune("\ufeff[{\"name\": \"küche\", \"rate\": 1, \"size\": 2}]\r\n")) {
		body = binary.LittleEndian.AppendUint16(body, unit)
	}
	assert.Contains(t, newDeployment(t, "").start().must("PUT /v1/topics", string(body)), `"name":"küche"`)
}

func TestServeSaysThatItWaitsForEtcd(t *testing.T) {
	relay := mqtttest.NewRelay(t, newDeployment(t, "").start().mqtt)
	relay.Freeze(true)
	service := testenv.Start(t, testenv.Binary(t, "coordinator"), "serve", "--etcd", "http://"+relay.Address,
		"--http=127.0.0.1:0", "--mqtt=127.0.0.1:0", "--mqttsn=127.0.0.1:0")
	service.Stderr.Await(t, "waiting for etcd to answer")
	assert.Contains(t, service.Stderr.String(), relay.Address)
}

func TestARecordingReadsBackExactly(t *testing.T) {
	broker := mqtttest.Mosquitto(t)
	sender := mqtttest.Connect(t, broker.Address)
	sender.Send("kept", 1, true, "a retained message is not traffic")
	folder := t.TempDir()
	record := func(name string, flags ...string) *testenv.Process {
		p := testenv.Start(t, testenv.Binary(t, "coordinator"), append([]string{"record", filepath.Join(folder, name), "--broker", broker.Address}, flags...)...)
		p.Stderr.Await(t, "msg=recording")
		return p
	}
	sizes, payloads := record("sizes.csv", "--count", "4"), record("payloads.csv", "--payloads")
	sent := []load.Event{
		{Topic: "a/b", Payload: `secret, with "quotes"`}, {Topic: "=1-2 ", Payload: "\x00\xff\r\n"},
		{Topic: "küche;x", Payload: "-2.5"}, {Topic: "percent:%41"},
	}
	for _, e := range sent {
		sender.Send(e.Topic, 0, false, e.Payload)
	}
	sizes.Stderr.Await(t, "recorded 4 events on 4 topics")
	payloads.Stderr.Await(t, "4 events on 4 topics")
	require.NoError(t, payloads.Signal(syscall.SIGINT))
	payloads.Stderr.Await(t, "recorded 4 events")

	for name, withPayloads := range map[string]bool{"sizes.csv": false, "payloads.csv": true} {
		text, err := os.ReadFile(filepath.Join(folder, name))
		require.NoError(t, err)
		assert.NotContains(t, string(text), ",=")
		source, err := load.ParseTrace(text)
		require.NoError(t, err)
		got := slices.Collect(source)
		require.Len(t, got, len(sent))
		for i, want := range sent {
			if want.At, want.Size = got[i].At, len(want.Payload); !withPayloads {
				want.Payload = ""
			}
			assert.Equal(t, want, got[i])
		}
	}
	again := testenv.Start(t, testenv.Binary(t, "coordinator"), "record", filepath.Join(folder, "sizes.csv"), "--broker", broker.Address)
	again.Stderr.Await(t, "exists already")
}
