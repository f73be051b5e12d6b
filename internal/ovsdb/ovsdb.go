// Package ovsdb reads and changes the configuration of Open vSwitch through
// ovs-vsctl, which knows where the database is and waits until a change is in force.
package ovsdb

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os/exec"
	"strings"
)

// DB names a database as ovs-vsctl's --db does. The zero DB is this host's.
type DB string

// Run runs ovs-vsctl.
func (db DB) Run(ctx context.Context, args ...string) ([]byte, error) {
	options := []string{"--timeout=10"}
	if db != "" {
		options = append(options, "--db="+string(db))
	}
	var stderr bytes.Buffer
	command := exec.CommandContext(ctx, "ovs-vsctl", append(options, args...)...)
	command.Stderr = &stderr
	output, err := command.Output()
	if lines := strings.TrimSpace(stderr.String()); err != nil && lines != "" {
		return nil, errors.New(lines[strings.LastIndexByte(lines, '\n')+1:])
	}
	return output, err
}

// Bridge is a row of the Bridge table, with the rows that it refers to.
type Bridge struct {
	Name, DPID, DatapathType, FailMode string
	Protocols                          []string
	ExternalIDs, OtherConfig           map[string]string
	Controllers                        []Controller
	Ports                              []Port
}

// Controller is a row of the Controller table.
type Controller struct {
	UUID, Target string
	Primary      bool
}

// Port is a row of the Port table.
type Port struct {
	Name          string
	Tag, VLANMode string
	Trunks        []string
	// QoS is nil for a port with no QoS record.
	QoS        *QoS
	Interfaces []Interface
}

// QoS is a row of the QoS table.
type QoS struct {
	UUID, Type  string
	ExternalIDs map[string]string
}

// Interface is a row of the Interface table. Numbers that are not known are 0.
type Interface struct {
	Name, Type, MAC      string
	OFPort, Index, MTU   int
	Options, ExternalIDs map[string]string
}

// Bridges is the whole configuration.
type Bridges []Bridge

// Port finds the port that has an interface.
func (bridges Bridges) Port(name string) (Bridge, Port, Interface, bool) {
	for _, bridge := range bridges {
		for _, port := range bridge.Ports {
			for _, i := range port.Interfaces {
				if i.Name == name {
					return bridge, port, i, true
				}
			}
		}
	}
	return Bridge{}, Port{}, Interface{}, false
}

// Read returns every bridge, as of one instant.
func (db DB) Read(ctx context.Context) (Bridges, error) {
	args := []string{"--format=json"}
	for _, table := range []string{"Bridge", "Controller", "Port", "QoS", "Interface"} {
		args = append(args, "--", "list", table)
	}
	output, err := db.Run(ctx, args...)
	if err != nil {
		return nil, err
	}
	return parse(output)
}

func parse(output []byte) (Bridges, error) {
	decoder := json.NewDecoder(bytes.NewReader(output))
	decoder.UseNumber()
	first, err := readTable(decoder)
	byUUID := map[string]row{}
	for err == nil && decoder.More() {
		var rows []row
		rows, err = readTable(decoder)
		for _, r := range rows {
			byUUID[r.text("_uuid")] = r
		}
	}
	if err != nil {
		return nil, fmt.Errorf("reading the output of ovs-vsctl: %w", err)
	}
	var bridges Bridges
	for _, r := range first {
		bridge := Bridge{
			Name: r.text("name"), DPID: r.text("datapath_id"), DatapathType: r.text("datapath_type"),
			FailMode: r.text("fail_mode"), Protocols: r.set("protocols"),
			ExternalIDs: r.pairs("external_ids"), OtherConfig: r.pairs("other_config"),
		}
		for _, id := range r.set("controller") {
			target, kind := byUUID[id].text("target"), byUUID[id].text("type")
			// With no type, a target that listens is a service controller.
			bridge.Controllers = append(bridge.Controllers, Controller{id, target, kind == "primary" || kind == "" && !strings.HasPrefix(target, "p")})
		}
		for _, id := range r.set("ports") {
			bridge.Ports = append(bridge.Ports, portOf(byUUID[id], byUUID))
		}
		bridges = append(bridges, bridge)
	}
	return bridges, nil
}

func portOf(r row, byUUID map[string]row) Port {
	port := Port{
		Name: r.text("name"), Tag: r.text("tag"), VLANMode: r.text("vlan_mode"), Trunks: r.set("trunks"),
	}
	if id := r.text("qos"); id != "" {
		port.QoS = &QoS{id, byUUID[id].text("type"), byUUID[id].pairs("external_ids")}
	}
	for _, id := range r.set("interfaces") {
		i := byUUID[id]
		port.Interfaces = append(port.Interfaces, Interface{
			Name: i.text("name"), Type: i.text("type"), MAC: i.text("mac_in_use"),
			OFPort: i.number("ofport"), Index: i.number("ifindex"), MTU: i.number("mtu"),
			Options: i.pairs("options"), ExternalIDs: i.pairs("external_ids"),
		})
	}
	return port
}
