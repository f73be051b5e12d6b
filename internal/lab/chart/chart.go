// Package chart draws line and bar charts in one style, with gonum/plot.
package chart

import (
	"bytes"
	"fmt"
	"image/color"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/font"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
)

// Chart is one panel.
type Chart struct {
	Title, XLabel, YLabel string
	// LogX and LogY choose logarithmic axes. A linear Y axis includes 0.
	LogX, LogY bool
	// Categories, when given, make a bar chart with a group of bars for each.
	Categories []string
	Series     []Series
}

// Series is one line, or one bar of each group. Values that cannot be drawn, such as NaN, are left out.
type Series struct {
	// Name appears in the legend unless it is empty.
	Name string
	// X is 0, 1, 2 and so on when left out.
	X, Y []float64
	// Error, when given, holds the half-widths of error bars.
	Error []float64
	Style Style
	// SameColor reuses the colour of the series before, as for a measurement beside its prediction.
	SameColor bool
}

// Style is the way to draw a series that is not made of bars.
type Style int

// The styles.
const (
	LineAndPoints Style = iota
	Line
	Dashed
	Points
)

// palette is Okabe and Ito's, which readers with any colour vision can tell apart.
var palette = []color.RGBA{
	{0, 114, 178, 255}, {213, 94, 0, 255}, {0, 158, 115, 255}, {230, 159, 0, 255},
	{204, 121, 167, 255}, {86, 180, 233, 255}, {60, 60, 60, 255}, {170, 160, 30, 255},
}

var glyphs = []draw.GlyphDrawer{draw.CircleGlyph{}, draw.BoxGlyph{}, draw.PyramidGlyph{}, draw.RingGlyph{}, draw.SquareGlyph{}, draw.TriangleGlyph{}}

const (
	panelWidth  = 15 * vg.Centimeter
	panelHeight = 8.5 * vg.Centimeter
	margin      = 3 * vg.Millimeter
)

// Save draws the charts into one file, two to a row. Its extension chooses the format: png, svg or pdf.
func Save(path string, charts ...Chart) error {
	columns, rows := min(len(charts), 2), (len(charts)+1)/2
	page, err := draw.NewFormattedCanvas(vg.Length(columns)*panelWidth, vg.Length(rows)*panelHeight, strings.TrimPrefix(filepath.Ext(path), "."))
	if err != nil {
		return fmt.Errorf("drawing %s: %w", path, err)
	}
	tiles := draw.Tiles{Cols: columns, Rows: rows}
	for i, c := range charts {
		if err := c.draw(draw.Crop(tiles.At(draw.New(page), i%2, i/2), margin, -margin, margin, -margin)); err != nil {
			return fmt.Errorf("drawing %q: %w", c.Title, err)
		}
	}
	var data bytes.Buffer
	if _, err := page.WriteTo(&data); err != nil {
		return err
	}
	return os.WriteFile(path, data.Bytes(), 0o644)
}

func (c Chart) draw(canvas draw.Canvas) error {
	p, legend := plot.New(), plot.NewLegend()
	p.Title.Text, p.X.Label.Text, p.Y.Label.Text = c.Title, c.XLabel, c.YLabel
	p.Title.Padding, legend.Top, legend.Left, legend.Padding = margin, true, true, 2
	for style, size := range map[*draw.TextStyle]font.Length{
		&p.Title.TextStyle: 11, &p.X.Label.TextStyle: 10, &p.Y.Label.TextStyle: 10, &p.X.Tick.Label: 9, &p.Y.Tick.Label: 9, &legend.TextStyle: 9,
	} {
		style.Font = font.Font{Typeface: "Liberation", Variant: "Sans", Size: size}
	}
	grid := plotter.NewGrid()
	grid.Vertical.Color, grid.Horizontal.Color = nil, color.Gray{Y: 225}
	p.Add(grid)

	var legendWidth vg.Length
	shade := -1
	for i, s := range c.Series {
		if !s.SameColor || i == 0 {
			shade++
		}
		thumbnails, err := c.add(p, i, shade)
		if err != nil {
			return err
		}
		if s.Name != "" {
			legend.Add(s.Name, thumbnails...)
			legendWidth = max(legendWidth, legend.TextStyle.Width(s.Name)+legend.ThumbnailWidth+2*margin)
		}
	}
	c.scale(p)
	// The legend stands beside the data, so that it hides none of it.
	legendWidth = min(legendWidth, panelWidth/2)
	p.Draw(draw.Crop(canvas, 0, -legendWidth, 0, 0))
	legend.Draw(draw.Crop(canvas, canvas.Size().X-legendWidth+margin, 0, 0, -3*margin))
	return nil
}

// points are the drawable values of a series.
type points struct {
	plotter.XYs
	plotter.YErrors
}

func (c Chart) points(s Series) (drawable points) {
	fits := func(value float64, log bool) bool {
		return !math.IsNaN(value) && !math.IsInf(value, 0) && (value > 0 || !log)
	}
	for i, y := range s.Y {
		x, spread := float64(i), 0.0
		if i < len(s.X) {
			x = s.X[i]
		}
		if i < len(s.Error) && fits(s.Error[i], false) {
			spread = s.Error[i]
		}
		if !fits(x, c.LogX) || !fits(y, c.LogY) {
			continue
		}
		low := spread
		if c.LogY {
			low = min(low, 0.9*y)
		}
		drawable.XYs = append(drawable.XYs, plotter.XY{X: x, Y: y})
		drawable.YErrors = append(drawable.YErrors, struct{ Low, High float64 }{low, spread})
	}
	return drawable
}

// add draws a series and returns what stands for it in the legend.
func (c Chart) add(p *plot.Plot, index, shade int) (thumbnails []plot.Thumbnailer, err error) {
	s, ink := c.Series[index], color.Color(palette[shade%len(palette)])
	values := c.points(s)
	if len(c.Categories) > 0 {
		width := 0.8 / float64(len(c.Series))
		for i := range values.XYs {
			values.XYs[i].X += (float64(index)+0.5)*width - 0.4
		}
		group := bars{values.XYs, width, ink}
		p.Add(group)
		thumbnails, ink = append(thumbnails, group), color.Black
	} else {
		line, dots, err := plotter.NewLinePoints(values)
		if err != nil {
			return nil, err
		}
		line.Color, line.Width = ink, 1.3
		dots.Color, dots.Shape, dots.Radius = ink, glyphs[shade%len(glyphs)], 2.6
		if s.Style == Dashed {
			line.Dashes = []vg.Length{4, 3}
		}
		if s.Style != Points {
			p.Add(line)
			thumbnails = append(thumbnails, line)
		}
		if s.Style == Points || s.Style == LineAndPoints {
			p.Add(dots)
			thumbnails = append(thumbnails, dots)
		}
	}
	if len(s.Error) > 0 {
		whiskers, err := plotter.NewYErrorBars(values)
		if err != nil {
			return nil, err
		}
		whiskers.Color = ink
		p.Add(whiskers)
	}
	return thumbnails, nil
}

func (c Chart) scale(p *plot.Plot) {
	if !c.LogY {
		p.Y.Min = min(p.Y.Min, 0)
	}
	scaleAxis(&p.X, c.LogX)
	scaleAxis(&p.Y, c.LogY)
	if len(c.Categories) > 0 {
		p.NominalX(c.Categories...)
		p.X.Min, p.X.Max = -0.5, float64(len(c.Categories))-0.5
		return
	}
	var xs []float64
	for _, s := range c.Series {
		for _, point := range c.points(s).XYs {
			xs = append(xs, point.X)
		}
	}
	slices.Sort(xs)
	if xs = slices.Compact(xs); len(xs) > 0 && len(xs) <= 12 && wellSpaced(xs, c.LogX) {
		p.X.Tick.Marker = ticksAt(xs)
	}
}

// bars stand on the bottom of the panel, which a logarithmic axis needs too.
type bars struct {
	plotter.XYs
	width float64
	ink   color.Color
}

func (b bars) Plot(canvas draw.Canvas, p *plot.Plot) {
	x, y := p.Transforms(&canvas)
	for _, top := range b.XYs {
		left, right, base := x(top.X-0.46*b.width), x(top.X+0.46*b.width), y(max(p.Y.Min, 0))
		canvas.FillPolygon(b.ink, []vg.Point{{X: left, Y: base}, {X: left, Y: y(top.Y)}, {X: right, Y: y(top.Y)}, {X: right, Y: base}})
	}
}

func (b bars) DataRange() (xmin, xmax, ymin, ymax float64) { return plotter.XYRange(b) }

func (b bars) Thumbnail(canvas *draw.Canvas) {
	canvas.SetColor(b.ink)
	canvas.Fill(canvas.Path())
}
