package replay

import (
	_ "embed"
	"fmt"
	"html/template"
	"io"
	"math"
	"strings"

	"github.com/priodex/priodex/plan"
)

// maxPageTopics bounds the rows of topics in a page.
const maxPageTopics = 2000

//go:embed report.html
var pageText string

var page = template.Must(template.New("report").Funcs(template.FuncMap{
	"shown": shown, "percent": percent, "span": span,
	"bandwidth": func(bits float64) plan.Bandwidth { return plan.Bandwidth(bits) },
	"points":    func(share float64) string { return fmt.Sprintf("%.1f", 100*share) },
	"delay": func(ms *float64) string {
		if ms == nil {
			return "–"
		}
		return span(*ms)
	},
}).Parse(pageText))

// percent never rounds to all or nothing.
func percent(share float64) string {
	switch {
	case share > 0 && share < 0.001:
		return "<0.1%"
	case share > 0.999 && share < 1-1e-9:
		return ">99.9%"
	case share == 0 || share > 0.999:
		return fmt.Sprintf("%.0f%%", 100*share)
	}
	return fmt.Sprintf("%.1f%%", 100*share)
}

func span(ms float64) string {
	switch {
	case ms >= 999.5:
		return fmt.Sprintf("%.1f s", ms/1000)
	case ms >= 9.95:
		return fmt.Sprintf("%.0f ms", ms)
	}
	return fmt.Sprintf("%.1f ms", ms)
}

// WriteHTML writes one page that needs no script and no other file.
func (r *Report) WriteHTML(w io.Writer, traceName string) error {
	return page.Execute(w, struct {
		*Report
		Trace  string
		Listed []Row
		Sweep  []Result
		Plot   *plot
	}{r, traceName, r.Topics[:min(len(r.Topics), maxPageTopics)], r.sweep(), newPlot(r.sweep())})
}

// plot places utility against bandwidth, on a logarithmic axis, in the page's drawing of 640 by 300.
type plot struct {
	Ours, Theirs string
	Marks        []mark
	Grid         []mark
}

// mark is one bandwidth, or one line of the grid.
type mark struct {
	X, Ours, Theirs float64
	Label           string
}

func newPlot(runs []Result) *plot {
	const left, right, top, bottom, labelWidth = 70, 600, 14, 254, 74
	if len(runs) == 0 || runs[0].Bandwidth == runs[len(runs)-1].Bandwidth {
		return nil
	}
	y := func(share float64) float64 { return math.Round(bottom - (bottom-top)*share) }
	p, labelled := new(plot), math.Inf(-1)
	var ours, theirs []string
	for _, run := range runs {
		along := math.Log(run.Bandwidth/runs[0].Bandwidth) / math.Log(runs[len(runs)-1].Bandwidth/runs[0].Bandwidth)
		m := mark{X: math.Round(left + (right-left)*along), Ours: y(run.Utility), Theirs: y(run.FirstComeUtility)}
		if m.X-labelled >= labelWidth {
			m.Label, labelled = plan.Bandwidth(run.Bandwidth).String(), m.X
		}
		p.Marks, ours, theirs = append(p.Marks, m), append(ours, fmt.Sprint(m.X, m.Ours)), append(theirs, fmt.Sprint(m.X, m.Theirs))
	}
	for share := 0.0; share <= 1; share += 0.25 {
		p.Grid = append(p.Grid, mark{Ours: y(share), Label: fmt.Sprint(100*share, "%")})
	}
	p.Ours, p.Theirs = strings.Join(ours, " "), strings.Join(theirs, " ")
	return p
}
