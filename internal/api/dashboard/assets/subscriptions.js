// Shows one page of the plan's subscriptions. The coordinator does the searching and paging.

import { getSubscriptions } from './api.js';
import { byId, enable, html, onPress, render } from './dom.js';
import { classBadge, count, figure, percent, predictedDelay, sentence, shareBar } from './format.js';

const pageSize = 25;
const typingPauseMs = 150;
// A search reads the whole plan, so new plans are followed no faster than this.
const refreshMs = 900;

const search = byId('search');
let offset = 0;
let severalLinks = false;
// The version of the plan that was last asked for, or null if the table is out of date.
let version = null;
let askedAt = -Infinity;
// Only the latest request may draw, however late the others answer.
let latest = null;
let typing;

// Versions start again with each leader, so a new connection always reloads.
export function showSubscriptions(status, reconnected) {
  severalLinks = status.links.length > 1;
  const due = status.version !== version && !latest && performance.now() - askedAt >= refreshMs;
  if (reconnected || due) {
    version = status.version;
    load();
  }
}

async function load() {
  const query = { q: search.value.trim(), offset, limit: pageSize };
  latest = query;
  askedAt = performance.now();
  const { page, error } = await getSubscriptions(query).then((page) => ({ page }), (error) => ({ error }));
  if (latest !== query) return;
  latest = null;
  render(byId('search-problem'), error && `The table is out of date. ${sentence(error.message)}.`);
  if (error) version = null;
  else if (offset > 0 && offset >= page.total) turnTo(Math.floor((page.total - 1) / pageSize) * pageSize);
  else draw(page, query.q);
}

function turnTo(first) {
  offset = Math.max(0, first);
  load();
}

function draw({ total, subscriptions }, q) {
  const last = offset + subscriptions.length;
  render(byId('range'), total > 0 ? `${count(offset + 1)}–${count(last)} of ${count(total)}` : 'None');
  enable(byId('previous'), offset > 0);
  enable(byId('next'), last < total);
  render(byId('matches'), total > 0 ? table(subscriptions) : html('p', { class: 'empty' }, nothingFound(q)));
}

function nothingFound(q) {
  if (q) return ['No subscription matches “', html('bdi', {}, q), '”.'];
  return ['No subscriptions yet. They appear when a client subscribes at the gateway or posts to ', html('code', {}, '/v1/intents'), '.'];
}

function table(subscriptions) {
  const columns = [['Subscription', 'who'], ['Class', 'class'], ['Events/s', 'number'], ['Delivered', 'number'], ['Delay', 'number delay'], ['Why', 'why']];
  return html('table', {},
    html('thead', {}, html('tr', {}, columns.map(([title, kind]) => html('th', { scope: 'col', class: kind }, title)))),
    html('tbody', {}, subscriptions.map(row)));
}

function row(s) {
  const cell = (label, ...content) => html('td', { class: 'number', 'data-label': label }, content);
  return html('tr', {},
    html('th', { scope: 'row', class: 'who' },
      html('bdi', { class: 'topic' }, s.topic),
      html('small', {},
        html('bdi', {}, s.subscriber),
        severalLinks && s.link && [' on ', html('bdi', {}, s.link)],
        s.qos > 0 && ` · QoS ${s.qos}`)),
    html('td', { class: 'class' }, classBadge(s.priority)),
    cell('Events/s', figure(s.rate)),
    cell('Delivered', percent(s.success_rate), shareBar(s.success_rate)),
    cell('Delay', predictedDelay(s), s.on_time_rate !== undefined && html('small', {}, `${percent(s.on_time_rate)} on time`)),
    html('td', { class: 'why' }, s.reason));
}

// The search is kept in the address, so that it can be bookmarked or sent to a colleague.
search.value = new URLSearchParams(location.search).get('q') ?? '';
search.addEventListener('input', () => {
  clearTimeout(typing);
  typing = setTimeout(() => {
    history.replaceState(null, '', search.value ? `?${new URLSearchParams({ q: search.value })}` : location.pathname);
    turnTo(0);
  }, typingPauseMs);
});
document.addEventListener('keydown', (event) => {
  if (event.key !== '/' || event.ctrlKey || event.metaKey || event.target.matches('input, select')) return;
  event.preventDefault();
  search.focus();
});
onPress(byId('previous'), () => turnTo(offset - pageSize));
onPress(byId('next'), () => turnTo(offset + pageSize));
