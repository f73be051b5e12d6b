// Writes figures as operators read them, and the small marks that stand beside them.

import { html, svg } from './dom.js';

const whole = new Intl.NumberFormat('en', { maximumFractionDigits: 0 });
const threeDigits = new Intl.NumberFormat('en', { maximumSignificantDigits: 3 });
const time = new Intl.DateTimeFormat('en', { timeStyle: 'medium', hourCycle: 'h23' });

export const count = (n) => whole.format(n);
export const figure = (n) => (n >= 1000 ? count(n) : threeDigits.format(n));
export const counted = (n, noun) => `${count(n)} ${noun}${n === 1 ? '' : 's'}`;
export const clock = (when) => time.format(when);
export const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1);

// percent never rounds to all or nothing: losing one alarm in 5,000 is not 100%.
export function percent(share) {
  const exact = 1e-9;
  if (share > exact && share < 0.001) return '<0.1%';
  if (share > 0.999 && share < 1 - exact) return '>99.9%';
  const points = Math.round(share * 1000) / 10;
  return `${points >= 100 || points === 0 ? count(points) : points.toFixed(1)}%`;
}

export function bitRate(bitsPerSecond) {
  const prefixes = ['', 'k', 'M', 'G', 'T'];
  let rate = bitsPerSecond;
  for (; rate >= 999.5 && prefixes.length > 1; rate /= 1000) prefixes.shift();
  return `${figure(rate)}\u00a0${prefixes[0]}bit/s`;
}

export function delay(ms) {
  if (ms >= 999.5) return `${figure(ms / 1000)} s`;
  return `${ms.toFixed(ms < 9.995 ? 2 : ms < 99.95 ? 1 : 0)} ms`;
}

const longestName = 72;
// These hide, or reorder the text around them: controls, format characters, odd spaces, and a space at the end of a level.
const unseen = /([\p{C}\p{Zl}\p{Zp}\p{Default_Ignorable_Code_Point}]|(?! )\p{Zs}|(?<=^|[ /]) | (?=$|\/))/u;

// name shows what a user has named as it is: what cannot be seen is spelt out, and a long one loses its middle.
export function name(text, kind = '') {
  const letters = [...text];
  const cut = letters.length > longestName;
  const spelt = (letter) => `U+${letter.codePointAt(0).toString(16).toUpperCase().padStart(4, '0')}`;
  const pieces = (part, mark) => part.split(unseen).map((piece, i) => (i % 2 ? mark(spelt(piece)) : piece));
  let kept = cut ? `${letters.slice(0, longestName / 2).join('')}…${letters.slice(1 - longestName / 2).join('')}` : text;
  if (kept.split(unseen).length > 13) kept = `${letters.slice(0, 6).join('')}…`; // each takes the room of six letters
  return html('bdi', { class: kind, dir: 'ltr', ...(kept !== text && { title: pieces(text, (code) => `[${code}]`).join('') }) },
    pieces(kept, (code) => html('mark', {}, code)));
}

export const absent = (why) => html('span', { class: 'quiet', title: why }, '–');

export function predictedDelay({ delay_ms: ms }) {
  if (ms !== null) return delay(ms);
  return html('span', { class: 'starved', title: 'The link is full at this class, so its delay has no finite mean' }, 'starved');
}

export function utility({ utility: achieved, max_utility: most }) {
  return most > 0 ? percent(achieved / most) : absent('No subscription has traffic yet');
}

export const classBadge = (priority) => html('span', { class: `badge rank-${Math.min(priority, 3)}`, title: `Class ${priority}; 0 goes first` }, priority);

// shareBar fills to the predicted share, and sets a tick at the measured one.
export function shareBar(predicted, measured = null) {
  return svg('svg', { class: 'bar', 'aria-hidden': true },
    svg('rect', { class: 'track', width: '100%' }),
    svg('rect', { class: 'fill', width: `${100 * predicted}%` }),
    measured !== null && svg('line', { x1: `${100 * measured}%`, x2: `${100 * measured}%`, y1: 0, y2: '100%' }));
}
