// Package alarm is a timer precise enough to pace packets.
package alarm
