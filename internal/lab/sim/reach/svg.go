package reach

import (
	"bytes"
	"encoding/xml"
	"fmt"
	"math"
	"strings"
	"time"
	"unicode/utf8"
)

// The drawing's frame, in pixels.
const (
	width                    = 760
	left, right, top, bottom = 64, 736, 52, 392
	captionTop, captionStep  = 462, 17
	captionRunes             = 112
)

// Colour tells the systems apart and dashes the scenarios, in hues that stay
// distinct with colour blindness.
func (sc scenario) stroke() (colour, attributes string) {
	colour, dashes := "#c25400", "none"
	if sc.fair {
		colour = "#0060a8"
	}
	if sc.dishonest {
		dashes = "7 5"
	}
	return colour, fmt.Sprintf(`fill="none" stroke="%s" stroke-width="2.2" stroke-dasharray="%s"`, colour, dashes)
}

// sample states the trials, with the widest 95% interval that they can have.
func (r *Result) sample() string {
	return fmt.Sprintf("%d trials per point (seed %d), so each is within ±%.1f points at 95%% confidence.", r.Trials, r.Seed, 98/math.Sqrt(float64(r.Trials)))
}

// SVG draws the result. Its caption credits the matrix to source.
func (r *Result) SVG(source string) []byte {
	caption := wrap(fmt.Sprintf("Four validators and two agents, placed at random in %d regions, race on an idle chain. Links have up to %d%% plus %d ms of jitter, "+
		"and clocks are up to %d ms off. The dishonest validator favours the later sender: it censors, lies in votes and late reports, and chooses the quorum. %s Latencies: %s",
		len(r.Matrix.Regions), jitterPercent, jitterFloor.Milliseconds(), maxSkew.Milliseconds(), r.sample(), source))
	longest, lowest := time.Millisecond, 50.0
	for _, p := range r.Points {
		longest = max(longest, p.HeadStart)
		for _, wins := range p.Wins {
			lowest = min(lowest, 10*math.Floor(r.percent(wins)/10))
		}
	}
	x := func(d time.Duration) float64 { return left + (right-left)*float64(d)/float64(longest) }
	y := func(percent float64) float64 { return bottom - (bottom-top)*(percent-lowest)/(100-lowest) }

	const title = "How often the earlier sender wins"
	var out bytes.Buffer
	height := captionTop + captionStep*len(caption)
	fmt.Fprintf(&out, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" viewBox="0 0 %[1]d %[2]d" role="img" font-family="Helvetica, Arial, sans-serif" font-size="13" fill="#222">
<title>%[3]s</title>
<rect width="100%%" height="100%%" fill="#fff"/>
<text x="%[4]d" y="28" font-size="17" font-weight="bold">%[3]s</text>
`, width, height, title, left)
	for percent := lowest; percent <= 100; percent += 10 {
		fmt.Fprintf(&out, `<path d="M%d %.1fH%d" stroke="#e0e0e0"/><text x="%d" y="%.1f" text-anchor="end">%.0f%%</text>`+"\n", left, y(percent), right, left-10, y(percent)+4, percent)
	}
	for tick := range 9 {
		d := longest * time.Duration(tick) / 8
		fmt.Fprintf(&out, `<path d="M%.1f %dv5" stroke="#222"/><text x="%.1[1]f" y="%[3]d" text-anchor="middle">%[4]d</text>`+"\n", x(d), bottom, bottom+20, d.Milliseconds())
	}
	fmt.Fprintf(&out, `<path d="M%d %dH%d" stroke="#222"/><text x="%d" y="%d" text-anchor="middle">head start (ms)</text>`+"\n", left, bottom, right, (left+right)/2, bottom+42)
	const legendX, legendY = right - 215, bottom - 96
	fmt.Fprintf(&out, `<rect x="%d" y="%d" width="217" height="98" fill="#fff" stroke="#ccc"/>`+"\n", legendX-12, legendY-16)
	for s, sc := range scenarios {
		colour, stroke := sc.stroke()
		var points []string
		for _, p := range r.Points {
			px, py := x(p.HeadStart), y(r.percent(p.Wins[s]))
			points = append(points, fmt.Sprintf("%.1f,%.1f", px, py))
			fmt.Fprintf(&out, `<circle cx="%.1f" cy="%.1f" r="3" fill="%s"/>`, px, py, colour)
		}
		fmt.Fprintf(&out, "\n"+`<polyline points="%s" %s/>`+"\n", strings.Join(points, " "), stroke)
		fmt.Fprintf(&out, `<path d="M%d %dh31" %s/><text x="%d" y="%d">%s</text>`+"\n", legendX, legendY+22*s, stroke, legendX+40, legendY+22*s+4, sc.name)
	}
	for i, line := range caption {
		fmt.Fprintf(&out, `<text x="%d" y="%d" font-size="12" fill="#555">`, left, captionTop+captionStep*i)
		_ = xml.EscapeText(&out, []byte(line)) // a buffer's writes never fail
		out.WriteString("</text>\n")
	}
	out.WriteString("</svg>\n")
	return out.Bytes()
}

// wrap breaks text into lines, which SVG does not do by itself.
func wrap(text string) (lines []string) {
	for _, word := range strings.Fields(text) {
		if last := len(lines) - 1; last >= 0 && utf8.RuneCountInString(lines[last]+word) < captionRunes {
			lines[last] += " " + word
		} else {
			lines = append(lines, word)
		}
	}
	return lines
}
