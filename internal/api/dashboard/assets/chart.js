// Draws one link's offered and carried load over time, the carried load by class.

import { html, render, svg } from './dom.js';
import { clock, count, percent } from './format.js';

const shortestSpanMs = 30_000;
const longestSpanMs = 300_000;
// Samples come each second. A line is not drawn across a longer silence than this.
const gapMs = 2500;
const margin = { top: 10, right: 6, bottom: 24, left: 44 };

const toSample = ({ time, offered_load: offered, load: carried, class_loads: loads = [] }) => ({ time: Date.parse(time), offered, carried, classes: inBands(loads) });

// There are seven colours. The last stands for all lower classes too.
const bands = [0, 1, 2, 3, 4, 5, 6];
const sum = (loads) => loads.reduce((total, load) => total + load, 0);
const inBands = (loads) => bands.map((band) => sum(loads.slice(band, band < bands.at(-1) ? band + 1 : undefined)));

export class LoadChart {
  #samples = [];
  #budget = 1;
  // The time that the pointer or the arrow keys have picked, or null for the latest.
  #picked = null;
  #canvas;
  #legend;

  constructor(figure) {
    this.#canvas = figure.querySelector('svg');
    this.#legend = figure.querySelector('figcaption');
    new ResizeObserver(() => this.#draw()).observe(this.#canvas);
    for (const type of ['pointermove', 'pointerdown']) {
      this.#canvas.addEventListener(type, (event) => this.#pick(this.#timeAt(event.clientX)));
    }
    for (const type of ['pointerleave', 'blur']) this.#canvas.addEventListener(type, () => this.#pick(null));
    this.#canvas.addEventListener('keydown', (event) => this.#step(event));
  }

  // show adds the link's latest sample, after history if that is given.
  show(link, history) {
    if (history) this.#samples = history.map(toSample);
    const latest = link.measured && toSample(link.measured);
    if (latest && latest.time > (this.#samples.at(-1)?.time ?? 0)) {
      this.#samples = [...this.#samples.filter(({ time }) => time >= latest.time - longestSpanMs), latest];
    }
    this.#budget = 1 - link.headroom;
    this.#draw();
  }

  #pick(time) {
    this.#picked = time;
    this.#draw();
  }

  #step(event) {
    const direction = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (event.key === 'Escape') this.#pick(null);
    if (!direction || event.altKey || this.#samples.length === 0) return;
    event.preventDefault();
    const index = this.#samples.indexOf(this.#reading()) + direction * (event.shiftKey ? 10 : 1);
    this.#pick(this.#samples[Math.max(0, index)]?.time ?? null);
  }

  #reading() {
    if (this.#picked === null) return this.#samples.at(-1);
    const distance = ({ time }) => Math.abs(time - this.#picked);
    return this.#samples.toSorted((a, b) => distance(a) - distance(b))[0];
  }

  // The time axis ends at the latest sample, so the browser's clock need not agree with the server's.
  #span() {
    const end = this.#samples.at(-1)?.time ?? 0;
    return { end, length: Math.max(shortestSpanMs, end - (this.#samples[0]?.time ?? 0)) };
  }

  #timeAt(clientX) {
    const { right, width } = this.#canvas.getBoundingClientRect();
    const { end, length } = this.#span();
    return end - (length * (right - margin.right - clientX)) / (width - margin.left - margin.right);
  }

  #draw() {
    const { width, height } = this.#canvas.getBoundingClientRect();
    if (width === 0 || !this.#canvas.closest('details').open) return;
    const { end, length } = this.#span();
    const peak = Math.max(1, ...this.#samples.map((sample) => Math.max(sample.offered, sample.carried)));
    const loads = loadTicks(peak);
    const ceiling = Math.max(loads.at(-1), 1.04 * peak);
    const [left, right, bottom] = [margin.left, width - margin.right, height - margin.bottom];
    const x = (time) => (right - ((right - left) * (end - time)) / length).toFixed(1);
    const y = (load) => (bottom - ((bottom - margin.top) * load) / ceiling).toFixed(1);
    const level = (kind, load) => svg('line', { class: kind, x1: left, x2: right, y1: y(load), y2: y(load) });
    const reading = this.#reading();

    render(this.#canvas,
      loads.map((load) => [level('grid', load), svg('text', { class: 'load', x: left - 6, y: y(load) }, `${count(100 * load)}%`)]),
      ageTicks(length, right - left).map(({ age, label }) =>
        svg('text', { class: age ? 'age' : 'age now', x: x(end - age), y: height - 4 }, age ? label : 'latest')),
      unbrokenRuns(this.#samples).map((run) => curves(run, x, y)),
      level('capacity', 1),
      level('budget', this.#budget),
      reading && this.#picked !== null &&
        svg('line', { class: 'cursor', x1: x(reading.time), x2: x(reading.time), y1: margin.top, y2: bottom }),
      reading && ['offered', 'carried'].map((series) =>
        svg('circle', { class: series, cx: x(reading.time), cy: y(reading[series]), r: 3 })));
    this.#describe(reading);
  }

  #describe(reading) {
    const [offered, carried] = reading ? [percent(reading.offered), percent(reading.carried)] : ['–', '–'];
    const key = (kind, label, value) => html('span', { class: `key ${kind}` }, `${label} `, html('b', {}, value));
    const when = reading ? clock(reading.time) : 'no samples yet';
    render(this.#legend,
      key('offered', 'Offered', offered), key('carried', 'Carried', carried), key('budget', 'Budget', percent(this.#budget)),
      html('time', {}, when),
      html('span', { class: 'class-keys' }, bands.filter((band) => this.#samples.some(({ classes }) => classes[band] > 0))
        .map((band) => key(`class-${band}`, `Class ${band}${band === bands.at(-1) ? '+' : ''}`, percent(reading.classes[band])))));
    this.#canvas.setAttribute('aria-label', `Load over time. ${when}: offered ${offered}, carried ${carried}. The arrow keys move through time.`);
  }
}

function curves(run, x, y) {
  const points = (series) => run.map((sample) => `${x(sample.time)},${y(sample[series])}`);
  const [offered, carried] = [points('offered'), points('carried')];
  const above = (band) => run.map(({ time, classes }) => `${x(time)},${y(sum(classes.slice(0, band)))}`);
  return [
    svg('polygon', { class: 'offered', points: [...offered, ...carried.toReversed()].join(' ') }),
    bands.map((band) => svg('polygon', { class: `class-${band}`, points: [...above(band + 1), ...above(band).reverse()].join(' ') })),
    svg('polyline', { class: 'offered', points: offered.join(' ') }),
    svg('polyline', { class: 'carried', points: carried.join(' ') }),
  ];
}

function unbrokenRuns(samples) {
  const runs = [];
  samples.forEach((sample, i) => {
    if (i === 0 || sample.time - samples[i - 1].time > gapMs) runs.push([]);
    runs.at(-1).push(sample);
  });
  return runs;
}

const multiples = (step, most) => Array.from({ length: Math.floor(most / step) + 1 }, (_, i) => i * step);

function loadTicks(peak) {
  const decade = 10 ** Math.floor(Math.log10(peak));
  const step = decade * [0.25, 0.5, 1, 2].find((factor) => peak <= 5 * factor * decade);
  return multiples(step, 1.04 * peak);
}

function ageTicks(spanMs, pixels) {
  const labelPixels = 64;
  const seconds = [10, 30, 60].find((step) => (1000 * step * pixels) / spanMs >= labelPixels) ?? 120;
  const [unitMs, unit] = seconds < 60 ? [1000, 's'] : [60_000, 'min'];
  return multiples(1000 * seconds, spanMs).map((age) => ({ age, label: `−${age / unitMs} ${unit}` }));
}
