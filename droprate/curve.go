package droprate

import "math"

// bid is the marginal utility for each unit of load, at a kept share.
func (f *Flow) bid(keep float64) float64 {
	const most = 1e150 // keeps the search finite when a load is next to nothing
	if f.Slope != nil {
		return min(most, f.Slope(keep)/f.Load)
	}
	survival := 1 - f.Loss
	return min(most, f.Weight*survival/((1+survival*keep)*f.Load))
}

// offer is a kept share and the flow's bid there.
type offer struct{ share, bid float64 }

// curve is a flow with any concave utility, whose share is known to lie between least and most.
type curve struct {
	*Flow
	least, most, trial offer
}

// offerAt finds the share at which the bid falls to the price. It draws
// secants, and bisects after one that gains little, as happens at a corner.
func (c *curve) offerAt(price float64) offer {
	low, high := c.least, c.most
	if high.bid >= price {
		return high
	}
	for bisect := false; low.bid > price && high.share-low.share > tolerance; {
		above, below := low.bid-price, high.bid-price
		share := low.share + (high.share-low.share)*above/(above-below)
		if bisect {
			share = (low.share + high.share) / 2
		}
		next := offer{share, c.bid(share)}
		switch gap := next.bid - price; {
		case math.Abs(gap) < price*tolerance/10:
			return next
		case gap > 0:
			bisect, low = gap > above/2, next
		default:
			bisect, high = gap < below/2, next
		}
	}
	return low
}
