package queueing

// Link is a server with non-preemptive priority classes, 0 being the highest.
// Add to it only the traffic that it completes: see [Work.Served].
type Link struct {
	// events and packets are, by class, the events that arrive alone and the packets of all events.
	events, packets []mixture
	// batches is, by class, the batches' work for that class and those above it.
	batches []mixture
}

// NewLink returns an idle link.
func NewLink(classes int) *Link {
	return &Link{make([]mixture, classes), make([]mixture, classes), make([]mixture, classes)}
}

// Add gives a class a Poisson stream of events.
func (l *Link) Add(class int, rate float64, service Service) {
	work := service.Work(rate)
	l.events[class].add(work)
	l.addPackets(class, work, service)
}

// Copies counts the copies of one publication, each of which is made with its own probability.
type Copies struct {
	// Mean, Variance and the third central moment of the count.
	Mean, Variance, Third float64
}

// Copy returns the count of one copy that is made with probability p.
func Copy(p float64) Copies { return Copies{p, p * (1 - p), p * (1 - p) * (1 - 2*p)} }

// Plus returns the count of c and of other taken the given number of times.
func (c Copies) Plus(other Copies, times float64) Copies {
	return Copies{c.Mean + times*other.Mean, c.Variance + times*other.Variance, c.Third + times*other.Third}
}

// AddBatches adds a Poisson stream of publications whose copies, given by
// class, arrive at the same instant and have the same size.
func (l *Link) AddBatches(rate float64, service Service, copies []Copies) {
	one := service.Work(rate)
	var n Copies
	for class, own := range copies {
		l.addPackets(class, Work{}.Plus(one, own.Mean), service)
		n = n.Plus(own, 1)
		l.batches[class].add(Work{
			one.Load * n.Mean,
			one.Second * (n.Mean*n.Mean + n.Variance),
			one.Third * (n.Mean*(n.Mean*n.Mean+3*n.Variance) + n.Third),
		})
	}
}

func (l *Link) addPackets(class int, events Work, service Service) {
	n := service.packets()
	l.packets[class].add(Work{events.Load, events.Second / n, events.Third / (n * n)})
}

// Classes returns what each class can expect from the traffic added so far.
func (l *Link) Classes() []Class {
	classes := make([]Class, len(l.events))
	var alone, higher, lower mixture
	for y := range classes {
		alone = alone.plus(l.events[y])
		classes[y].higher, classes[y].upTo = higher, alone.plus(l.batches[y])
		higher = classes[y].upTo
	}
	for y := len(classes) - 1; y >= 0; y-- {
		c := &classes[y]
		c.lower, lower = lower, lower.plus(l.packets[y])
		c.Higher = c.higher.total()
		c.Wait = Wait(c.Higher, c.upTo.total(), c.lower.total())
	}
	return classes
}

// Class is one priority class of a [Link].
type Class struct {
	// Wait lasts from an arrival until the work that it found has been served.
	Wait Time
	// Higher is the work of the classes above. It stretches the time that an
	// event spends on its own earlier packets and behind the rest of its batch.
	Higher Work

	higher, upTo, lower mixture
	distribution        *distribution
}
