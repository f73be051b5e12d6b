// Shows a card for each bridge: its connection, its backlog by rule, and its quota.

import { byId, html, render, showState } from './dom.js';
import { absent, bitRate, clock, count, delay, figure, percent, sentence, shareBar } from './format.js';

export function showBridges({ bridges }) {
  render(byId('bridges'), (bridges ?? []).map(card));
}

function size(bytes) {
  const prefixes = ['', 'k', 'M', 'G', 'T'];
  let value = bytes;
  for (; value >= 999.5 && prefixes.length > 1; value /= 1000) prefixes.shift();
  return `${figure(value)}\u00a0${prefixes[0]}B`;
}

function span(seconds) {
  const [length, unit] = [[86400, 'days'], [3600, 'h'], [60, 'min']].find(([least]) => seconds >= 2 * least) ?? [1, 's'];
  return `${count(seconds / length)}\u00a0${unit}`;
}

function state(b) {
  if (!b.connected) return ['bad', `Down since ${clock(new Date(b.since))}`];
  return b.rules.some((rule) => rule.backlog_age_seconds > 2) ? ['warn', 'Catching up'] : ['good', 'Connected'];
}

function drain(b) {
  if (b.backlog_events === 0) return 'empty';
  if (b.drain_seconds === undefined) return b.connected ? 'not draining' : 'waits for the link';
  return `${span(b.drain_seconds)} to drain`;
}

function gauge(label, share, text) {
  return html('div', {}, html('dt', {}, label), html('dd', {}, shareBar(Math.min(share, 1)), text));
}

function card(b) {
  const facts = [
    b.gateway !== 'embedded' && `on ${b.gateway}`,
    b.url,
    b.bandwidth > 0 && `${bitRate(b.bandwidth)} measured`,
    b.round_trip_ms > 0 && `${delay(b.round_trip_ms)} round trip`,
  ];
  const q = b.quota;
  const losses = Object.entries(b.dropped ?? {}).filter(([, total]) => total > 0);
  return html('article', { class: 'card bridge' },
    html('header', {},
      html('h2', {}, 'Bridge ', html('bdi', { class: 'name' }, b.name)),
      html('span', { class: 'quiet' }, facts.filter(Boolean).join(' · ')),
      showState(html('span', {}), ...state(b))),
    html('dl', {},
      gauge('Spool', b.spool_used, `${percent(b.spool_used)} of ${size(b.spool_bytes)}, ${drain(b)}`),
      q && gauge('Quota', q.used / q.bytes, `${size(q.used)} of ${size(q.bytes)}, until ${q.resets.slice(0, 16).replace('T', ' ')} UTC`)),
    b.rules.length > 0 && ruleTable(b.rules),
    losses.length > 0 && html('p', { class: 'quiet' }, sentence(losses.map(([why, total]) => `${why.replaceAll('_', ' ')}: ${count(total)}`).join(' · '))));
}

function ruleTable(rules) {
  const heading = (text, more = '') => html('th', { scope: 'col', class: `number ${more}` }, text);
  const cell = (value, more = '') => html('td', { class: `number ${more}` }, value);
  const none = () => absent('Nothing is in the spool');
  return html('table', {},
    html('thead', {}, html('tr', {},
      html('th', { scope: 'col' }, 'Rule'), heading('Weight', 'optional'), heading('Backlog'), heading('Oldest'), heading('Sent', 'optional'), heading('Dropped'))),
    html('tbody', {}, rules.map((r) => html('tr', {},
      html('th', { scope: 'row' }, r.topic ? html('bdi', { class: 'name' }, r.topic) : 'Rules that were removed', r.delivery && html('small', {}, ` ${r.delivery}`)),
      cell(figure(r.weight), 'optional'),
      cell(r.backlog_events > 0 ? `${count(r.backlog_events)} · ${size(r.backlog_bytes)}` : none()),
      cell(r.backlog_events > 0 ? span(r.backlog_age_seconds) : none()),
      cell(count(r.sent), 'optional'),
      cell(count(r.dropped))))));
}
