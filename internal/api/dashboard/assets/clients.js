// Shows one page of the connected clients.

import { getClients } from './api.js';
import { byId, html, render } from './dom.js';
import { absent, count, figure, name, percent } from './format.js';
import { paged } from './paged.js';

const shownFilters = 3;
const transports = { mqtt: 'MQTT', mqttsn: 'MQTT-SN', bridge: 'Bridge' };

export const clients = paged(byId('clients'), 'clients', getClients, (list, q) => {
  render(byId('client-list'), list.length > 0 ? table(list) : html('p', { class: 'empty' }, q ? 'No client matches.' : 'No client is connected.'));
});

const table = (list) => html('table', {},
  html('thead', {}, html('tr', {},
    ['Client', 'Subscribes to'].map((title) => html('th', { scope: 'col' }, title)),
    ['Events/s', 'Delivered'].map((title) => html('th', { scope: 'col', class: 'number' }, title)))),
  html('tbody', {}, list.map(row)));

function row({ client_id: id, address, transport, link, subscriptions, measured }) {
  const more = subscriptions.length - shownFilters;
  const number = (show) => html('td', { class: 'number' }, measured ? show() : absent('No events in the last seconds'));
  return html('tr', {},
    html('th', { scope: 'row' }, id ? name(id) : absent('It gave no client id'),
      html('small', {}, `${transports[transport]} from ${address}`, link && [' on ', name(link)])),
    html('td', {},
      subscriptions.length === 0 && html('span', { class: 'quiet' }, 'Nothing'),
      subscriptions.slice(0, shownFilters).map(({ filter, qos }) => html('div', {}, name(filter, 'topic'), qos > 0 && ` QoS ${qos}`)),
      more > 0 && html('small', {}, `and ${count(more)} more`)),
    number(() => figure(measured.rate)),
    number(() => percent(measured.success_rate)));
}
