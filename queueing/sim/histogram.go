package sim

import "math"

// histogram counts delays from a nanosecond to three days, in 16 buckets to each doubling.
type histogram struct {
	count       uint64
	least, most float64
	buckets     [48 << 4]uint32
}

const (
	// A bucket is named by a delay's exponent and first four bits of mantissa.
	bucketShift = 52 - 4
	firstBucket = (1023 - 30) << 4
)

func (h *histogram) add(delay float64) {
	if delay < h.least || h.count == 0 {
		h.least = delay
	}
	if delay > h.most {
		h.most = delay
	}
	h.count++
	h.buckets[min(max(int(math.Float64bits(delay)>>bucketShift)-firstBucket, 0), len(h.buckets)-1)]++
}

func (h *histogram) merge(other *histogram) {
	if other.count > 0 && (other.least < h.least || h.count == 0) {
		h.least = other.least
	}
	h.count, h.most = h.count+other.count, max(h.most, other.most)
	for i, count := range &other.buckets {
		h.buckets[i] += count
	}
}

func (h *histogram) quantile(share float64) float64 {
	edge := func(bucket int) float64 { return math.Float64frombits(uint64(bucket+firstBucket) << bucketShift) }
	rank := share * float64(h.count)
	for i := 0; i < len(h.buckets) && h.count > 0; i++ {
		count := float64(h.buckets[i])
		if rank <= count {
			return min(max(edge(i)+(edge(i+1)-edge(i))*rank/count, h.least), h.most)
		}
		rank -= count
	}
	return math.NaN()
}
