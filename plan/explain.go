package plan

import (
	"fmt"
	"strings"
)

type (
	classCause uint8
	rateCause  uint8
)

const (
	classShared classCause = iota
	classDrawn
	classByValue
	classByDeadline
	classByNeighbour
	classNoDeadline
	classQuiet
	classAssumed
	classHopeless
	classShed
	classByFloor
	classByWeight
)

var classCauses = [...]string{
	classShared:      "like everything else, as priorities are off",
	classDrawn:       "by a random draw",
	classByValue:     "for its value per bit",
	classByDeadline:  "for its {deadline} and its value per bit",
	classByNeighbour: "for a tighter deadline in the same flow",
	classNoDeadline:  "for its value per bit, behind traffic that has deadlines",
	classQuiet:       "as it is valuable and too small to delay others",
	classAssumed:     "for its weight, as it has no known traffic",
	classHopeless:    "for its value per bit, as even an empty link would miss its {deadline}",
	classShed:        "behind the traffic that fits",
	classByFloor:     "for its min_success",
	classByWeight:    "for its weight",
}

const (
	rateFits rateCause = iota
	rateDroppingOff
	rateOverflows
	rateReliable
	rateFloor
	rateNeighboursFloor
	rateFloorGaveWay
	rateQoSRefused
	rateFree
	rateWorthIt
	rateMarginal
	rateOutbid
	rateCrowdedOut
	rateFlat
	rateByClass
	rateQoSOutbid
	rateAllRefused
	rateAll
	rateLimited
	rateTopWeight
	rateByTopic
	rateKeptAlive
	rateReplaced
	rateQueued
	rateStarved
	rateBehindFloors
)

var rateCauses = [...]string{
	rateFits:            "not shed, as the link has room",
	rateDroppingOff:     "not shed, as dropping is off",
	rateOverflows:       "loses events to a full buffer, as the link is saturated",
	rateReliable:        "never shed, as its QoS was granted",
	rateFloor:           "held up by its {floor}",
	rateNeighboursFloor: "held up by a min_success in the same flow",
	rateFloorGaveWay:    "short of its {floor}, as the link cannot deliver that much",
	rateQoSRefused:      "granted QoS 0 and open to shedding, as the link has no room for all of it",
	rateFree:            "not shed, as that would free no bandwidth",
	rateWorthIt:         "not shed, as it is worth more per bit than the traffic that is shed",
	rateMarginal:        "partly shed, as the rest of it is worth less per bit than the traffic that is kept",
	rateOutbid:          "shed entirely, as the link is full of traffic that is worth more per bit",
	rateCrowdedOut:      "shed entirely, as floors and QoS hold the whole budget",
	rateFlat:            "shed at the same rate as everything else, as the link is overloaded",
	rateByClass:         "given its class's drop rate, as the link is overloaded",
	rateQoSOutbid:       "granted QoS 0 and open to shedding, as the link cannot carry all of it beside what is worth more per bit",
	rateAllRefused:      "sampled, as the link has no room for all of it",
	rateAll:             "never shed, as all of it was asked for and fits",
	rateLimited:         "held to its max_rate, for which the link has room",
	rateTopWeight:       "not shed, as it has the link's highest weight and fits",
	rateByTopic:         "shed topic by topic, those that are worth least per bit first",
	rateKeptAlive:       "sent only to keep its topics from falling silent, as the link is full of traffic that goes first",
	rateReplaced:        "newer values replace waiting ones, as the link is overloaded",
	rateStarved:         "shed entirely, as floors and the highest weight fill the link",
	rateBehindFloors:    "given what floors leave, as it has the link's highest weight",
	rateQueued:          "queued faster than it is sent, as the link is overloaded",
}

// reasonCache makes each sentence of a link once. It has an entry for each class and pair of causes.
type reasonCache [][]sentence

// sentence is a reason, with the deadline and floor that it may quote.
type sentence struct {
	deadline Duration
	floor    float64
	text     string
}

// maxVariants bounds an entry's sentences that quote numbers, so that varied deadlines cost little.
const maxVariants = 16

func newReasonCache(classes int) reasonCache {
	return make(reasonCache, classes*len(classCauses)*len(rateCauses))
}

// explain says in one sentence why a subscription got its class and rate.
func (f *prediction) explain(d *demand, out *Outcome) string {
	if !f.isManaged() {
		return "Behind no managed link, so neither queued nor shed."
	}
	forClass, forRate := f.classCause(d), f.rateCause(d, out)
	var wanted sentence
	if forClass == classByDeadline || forClass == classHopeless {
		wanted.deadline = d.Deadline
	}
	if forRate == rateFloor || forRate == rateFloorGaveWay {
		wanted.floor = d.MinSuccess
	}
	entry := &f.reasonCache[(out.Priority*len(classCauses)+int(forClass))*len(rateCauses)+int(forRate)]
	for _, known := range *entry {
		if known.deadline == wanted.deadline && known.floor == wanted.floor {
			return known.text
		}
	}
	if len(*entry) > maxVariants {
		return (*entry)[maxVariants].text
	}
	deadline, floor := "deadline", "min_success"
	if len(*entry) < maxVariants {
		deadline, floor = fmt.Sprint("deadline of ", wanted.deadline), fmt.Sprint("min_success of ", wanted.floor)
	}
	wanted.text = fmt.Sprintf("Class %d %s; %s.", out.Priority,
		strings.Replace(classCauses[forClass], "{deadline}", deadline, 1), strings.Replace(rateCauses[forRate], "{floor}", floor, 1))
	*entry = append(*entry, wanted)
	return wanted.text
}
