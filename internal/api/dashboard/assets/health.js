// Shows the gateways, with what they discard, and the switches.

import { byId, html, render, showState } from './dom.js';
import { count, counted, figure, name as shownName, sentence } from './format.js';

// Discard rates are taken over this long.
const windowMs = 10_000;

// The gateways' counters at each recent sample, oldest first.
let recent = [];

export function showHealth(status, reconnected) {
  const time = Date.parse(status.links[0]?.measured?.time);
  recent = reconnected ? [] : recent.filter((sample) => sample.time >= time - windowMs && sample.time < time);
  const gateways = status.gateways ?? [];
  recent.push({ time, gateways });

  const openFlow = status.mode === 'openflow';
  render(byId('mode'), status.gateways_shed ? 'Enforced at the gateway until the switches do' : openFlow ? 'Enforced by OpenFlow switches' : 'Enforced at the gateway');
  render(byId('health'),
    gateways.length > 0 ? gateways.map(gateway) : html('p', { class: 'empty' }, 'No gateway has reported yet.'),
    status.switches.map(openFlowSwitch),
    openFlow && status.switches.length === 0 && html('p', { class: 'empty' }, 'No switch has connected yet.'));
}

// faults names the devices that are in a bad state, for the top of the page.
export function faults({ gateways, switches }) {
  return [
    ...(gateways ?? []).map((g) => [`Gateway ${g.name}`, ...gatewayState(g)]),
    ...switches.map((s) => [`Switch ${s.dpid}`, ...switchState(s)]),
  ].filter(([, tone]) => tone === 'bad').map(([name, , word]) => `${name} is ${word.toLowerCase()}`);
}

// problems says why the plan is not in force, and what to do about it.
export const problems = (status) => status.problems.map(({ subject, cause, remedy }) => html('li', { class: 'notice bad' },
  html('strong', {}, 'The plan is not in force at ', shownName(subject), '. '), `${sentence(cause)}\n${sentence(remedy)}`));

function device(kind, name, state, facts, ...more) {
  return html('article', {},
    html('header', {}, html('h3', {}, `${kind} `, shownName(name, 'name')), showState(html('span', {}), ...state)),
    html('p', { class: 'quiet' }, facts.filter(Boolean).join(' · ')),
    more);
}

function gatewayState(g) {
  if (!g.connected) return ['bad', 'Not reporting'];
  return g.broker_connected ? ['good', 'Connected'] : ['bad', 'Without its broker'];
}

const gateway = (g) => device('Gateway', g.name, gatewayState(g), [g.address, counted(g.clients, 'client')], discards(g));

function discards(g) {
  const totals = Object.entries(g.discards ?? {}).filter(([, total]) => total > 0);
  if (totals.length === 0) return html('p', { class: 'quiet' }, 'Nothing discarded');
  const before = recent[0].gateways.find(({ name }) => name === g.name);
  const seconds = (recent.at(-1).time - recent[0].time) / 1000;
  const rate = (reason, total) => {
    const growth = total - (before?.discards?.[reason] ?? 0); // below 0 after a restart
    return before && seconds > 0 && growth >= 0 ? figure(growth / seconds) : '–';
  };
  return html('table', {},
    html('thead', {}, html('tr', {},
      html('th', { scope: 'col' }, 'Discarded'),
      ['Per second', 'Total'].map((title) => html('th', { scope: 'col', class: 'number' }, title)))),
    html('tbody', {}, totals.map(([reason, total]) => html('tr', {},
      html('th', { scope: 'row' }, sentence(reason.replaceAll('_', ' '))),
      html('td', { class: 'number' }, rate(reason, total)),
      html('td', { class: 'number' }, count(total))))));
}

function switchState(s) {
  if (!s.connected) return ['bad', 'Disconnected'];
  if (s.error) return ['bad', 'Failing'];
  return s.in_sync ? ['good', 'In sync'] : ['warn', 'Catching up'];
}

function openFlowSwitch(s) {
  const facts = s.connected ? [s.address, s.description, counted(s.rules, 'rule'), !s.atomic && 'changes are not atomic'] : [];
  return device('Switch', s.dpid, switchState(s),
    [...facts, s.repairs > 0 && counted(s.repairs, 'repair'), s.errors > 0 && counted(s.errors, 'error')],
    s.error && html('p', { class: 'notice bad' }, sentence(s.error)));
}
