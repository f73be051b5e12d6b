// Shows one page of the plan's subscriptions, measured beside predicted.

import { getSubscriptions } from './api.js';
import { byId, html, onKeyed, render, renderKeyed } from './dom.js';
import { absent, classBadge, count, delay, figure, name, percent, predictedDelay, shareBar } from './format.js';
import { paged } from './paged.js';

const search = byId('search');
const matches = byId('matches');
// The rows whose figures are unfolded.
const unfolded = new Set();
let severalLinks = false;
let shown = [];

const feed = paged(byId('subscriptions'), 'subscriptions', getSubscriptions, (subscriptions, q) => {
  shown = subscriptions;
  if (shown.length > 0) renderKeyed(matches, table());
  else render(matches, html('p', { class: 'empty' }, nothingFound(q)));
});

export function showSubscriptions(status, reconnected) {
  severalLinks = status.links.length > 1;
  feed.tick(reconnected);
}

function nothingFound(q) {
  if (q) return ['No subscription matches “', name(q), '”.'];
  return ['No subscriptions yet. They appear when a client subscribes at the gateway or posts to ', html('code', {}, '/v1/intents'), '.'];
}

function table() {
  const heading = (kind, title, attributes = { rowspan: 2 }) => html('th', { scope: 'col', class: kind, ...attributes }, title);
  return html('table', {},
    html('thead', {},
      html('tr', { class: 'groups' },
        heading('who', 'Subscription'), heading('worth', 'Worth'), heading('class', 'Class'), heading('number', 'Events/s'),
        heading('', 'Delivered', { scope: 'colgroup', colspan: 2 }), heading('number', 'Predicted delay'), heading('why', 'Why')),
      html('tr', {}, heading('number', 'Predicted', {}), heading('number', 'Measured', {}))),
    html('tbody', {}, shown.map(rows)));
}

function rows(s) {
  const key = JSON.stringify([s.subscriber, s.topic]);
  const cell = (label, ...content) => html('td', { class: 'number', 'data-label': label }, content);
  const measured = s.measured?.success_rate ?? null;
  return [
    html('tr', {},
      html('th', { scope: 'row', class: 'who' },
        name(s.topic, 'topic'),
        html('small', {}, name(s.subscriber), severalLinks && s.link && [' on ', name(s.link)], s.qos > 0 && ` · QoS ${s.qos}`)),
      html('td', { class: 'worth' }, `weight ${s.weight}`, html('small', {}, s.delivery, s.deadline && ` · within ${s.deadline}`)),
      html('td', { class: 'class', 'data-label': 'Class' }, classBadge(s.priority)),
      cell('Events/s', figure(s.rate)),
      cell('Predicted', percent(s.success_rate), shareBar(s.success_rate, measured)),
      cell('Measured', measured === null ? absent('No events in the last seconds') : html('strong', {}, percent(measured))),
      cell('Predicted delay', predictedDelay(s), s.on_time_rate !== undefined && html('small', {}, `${percent(s.on_time_rate)} on time`)),
      html('td', { class: 'why' }, html('button', { type: 'button', class: 'fold', 'data-key': key, 'aria-expanded': unfolded.has(key) }, verdict(s)))),
    unfolded.has(key) && html('tr', { class: 'figures' }, html('td', { colspan: 8 }, html('p', {}, s.reason), figures(s))),
  ];
}

// verdict is the reason in a few words.
function verdict(s) {
  const nearly = 1e-3;
  if (s.backlog_growth > 0) return 'Backlog grows';
  if (s.rate === 0) return 'No traffic known';
  if (s.success_rate > 1 - nearly) return 'All sent';
  if (s.delay_ms === null) return 'Link saturated';
  if (s.max_rate > 0 && s.drop_rate === 0) return 'Held to its max rate';
  if (s.floor > 0 && s.success_rate < s.min_success - nearly && !s.max_rate) return 'Below its floor';
  if (s.floor > 0 && 1 - s.drop_rate < s.floor + nearly) return 'Held at its floor';
  if (s.delivery === 'latest') return 'Newest values only';
  if (s.drop_rate === 0) return 'Some lost or late';
  return s.success_rate < 10 * nearly ? 'Outranked' : 'Partly shed';
}

function figures(s) {
  const perSecond = (rate) => rate > 0 && `${figure(rate)} events/s`;
  const m = s.measured ?? {};
  return html('dl', {}, [
    ['Floor asked', s.min_success && percent(s.min_success)],
    ['Floor granted', s.floor && percent(s.floor)],
    ['Max rate', perSecond(s.max_rate)],
    ['Planned to shed', percent(s.drop_rate)],
    ['Predicted staleness', s.staleness_ms && delay(s.staleness_ms)],
    ['Predicted backlog', s.backlog && `${s.backlog < 10 ? figure(s.backlog) : count(s.backlog)} events`],
    ['Backlog growth', perSecond(s.backlog_growth)],
    [m.all_clients ? 'Offered, to all clients of these topics' : 'Offered', perSecond(m.rate)],
    ['Replaced', perSecond(m.replaced_rate)],
    ['Expired', perSecond(m.expired_rate)],
    ['Shed', perSecond(m.shed_rate)],
  ].map(([label, value]) => Boolean(value) && html('div', {}, html('dt', {}, label), html('dd', {}, value))));
}

onKeyed(matches, (key) => {
  if (!unfolded.delete(key)) unfolded.add(key);
  renderKeyed(matches, table());
});

// The search is kept in the address, so that it can be bookmarked or sent to a colleague.
search.value = new URLSearchParams(location.search).get('q') ?? '';
search.addEventListener('input', () => {
  history.replaceState(null, '', search.value ? `?${new URLSearchParams({ q: search.value })}` : location.pathname);
});
document.addEventListener('keydown', (event) => {
  if (event.key !== '/' || event.ctrlKey || event.metaKey || event.target.matches('input, select')) return;
  event.preventDefault();
  search.focus();
});
