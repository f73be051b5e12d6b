// Shows a card for each link: its load over time, and its classes' predictions beside measurements.

import { LoadChart } from './chart.js';
import { byId, html, render, showState } from './dom.js';
import { absent, bitRate, classBadge, counted, delay, name as shownName, percent, predictedDelay, shareBar } from './format.js';

// The cards of further links start folded, showing their summary line.
const openAtFirst = 3;

const cards = new Map();

// history holds each link's past samples, by name. It is given once for each connection.
export function showLinks(links, history) {
  const names = new Set(links.map(({ name }) => name));
  for (const [name, { element }] of cards) {
    if (!names.has(name)) {
      element.remove();
      cards.delete(name);
    }
  }
  const past = new Map(Object.entries(history ?? {}));
  for (const link of links) {
    const { element, chart } = cards.get(link.name) ?? addCard(link.name);
    render(element.querySelector('.facts'), facts(link));
    showState(element.querySelector('.state'), ...condition(link));
    render(element.querySelector('.classes'), classTable(link.classes));
    chart.show(link, history && (past.get(link.name) ?? []));
  }
}

function addCard(name) {
  const element = byId('link').content.firstElementChild.cloneNode(true);
  element.open = cards.size < openAtFirst;
  render(element.querySelector('.name'), shownName(name));
  byId('links').append(element);
  const card = { element, chart: new LoadChart(element.querySelector('figure')) };
  cards.set(name, card);
  return card;
}

function facts(link) {
  const why = link.other_traffic ? 'left by other traffic' : 'inferred';
  const inferred = link.bandwidth !== link.declared_bandwidth ? ` ${why}, of ${bitRate(link.declared_bandwidth)} declared` : '';
  return [
    bitRate(link.bandwidth) + inferred,
    link.parent && ['inside ', shownName(link.parent)],
    link.loss > 0 && `${percent(link.loss)} loss`,
    link.offered_load > 0 && `${bitRate(link.offered_load * link.bandwidth)} expected`,
  ].filter(Boolean).map((fact, i) => [i > 0 && ' · ', fact]);
}

function condition({ offered_load: offered, load }) {
  if (load >= 1) return ['bad', 'Saturated'];
  if (offered - load > 1e-6) return ['warn', `Plan sheds ${percent(1 - load / offered)}`];
  return offered > 0 ? ['good', 'Plan sheds nothing'] : ['', 'Idle'];
}

function classTable(classes) {
  if (classes.length === 0) return html('p', { class: 'empty' }, 'Nobody subscribes behind this link, so it has no classes yet.');
  const heading = (attributes, text) => html('th', { scope: 'col', ...attributes }, text);
  const pair = () => [heading({ class: 'number' }, 'Predicted'), heading({ class: 'number' }, 'Measured')];
  return html('table', {},
    html('thead', {},
      html('tr', { class: 'groups' },
        heading({ rowspan: 2 }, 'Class'),
        heading({ rowspan: 2, class: 'number optional' }, ['Planned', html('br', {}), 'load']),
        html('td', { rowspan: 2, class: 'gauge' }),
        heading({ scope: 'colgroup', colspan: 2 }, 'Delivered'),
        heading({ scope: 'colgroup', colspan: 2 }, 'Mean delay')),
      html('tr', {}, pair(), pair())),
    html('tbody', {}, classes.map(classRow)));
}

function classRow(c) {
  const [share, ms] = [c.measured_success_rate, c.measured_delay_ms];
  const silent = 'No events in the last ten seconds';
  const untimed = share > 0 ? 'The queue is at the switch, where the gateway cannot time it' : 'Nothing was sent in the last ten seconds';
  return html('tr', {},
    html('th', { scope: 'row', title: counted(c.subscriptions, 'subscription') }, classBadge(c.priority)),
    html('td', { class: 'number optional', title: `${percent(c.offered_load)} offered` }, percent(c.load)),
    html('td', { class: 'gauge' }, shareBar(c.success_rate, share)),
    html('td', { class: 'number' }, percent(c.success_rate), c.on_time_rate !== undefined && html('small', {}, `${percent(c.on_time_rate)} on time`)),
    html('td', { class: 'number measured' }, share === null ? absent(silent) : percent(share)),
    html('td', { class: 'number' }, predictedDelay(c)),
    html('td', { class: 'number measured' }, ms === null ? absent(untimed) : delay(ms)));
}
