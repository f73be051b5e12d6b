// Sets the running plan beside a previewed one.

import { html } from './dom.js';
import { absent, bitRate, classBadge, percent, predictedDelay, sentence, utility } from './format.js';

// comparison shows the whole system's utility, the named link in full, and the warnings that are new.
export function comparison(now, then, linkName) {
  const links = [now, then].map((plan) => plan.links.find(({ name }) => name === linkName));
  return [
    html('table', { class: 'totals' },
      html('thead', {}, html('tr', {}, html('td', {}), nowAndThen())),
      html('tbody', {},
        html('tr', {}, html('th', { scope: 'row' }, 'Utility'), pair([now, then], utility, (plan) => plan.utility)),
        links.every(Boolean) && [
          ['Bandwidth', (link) => bitRate(link.bandwidth)],
          ['Headroom', (link) => percent(link.headroom)],
          ['Offered load', (link) => percent(link.offered_load)],
          ['Load after shedding', (link) => percent(link.load)],
        ].map(([title, show]) => html('tr', {}, html('th', { scope: 'row' }, title), pair(links, show))))),
    classes(links.map((link) => link?.classes ?? [])),
    then.warnings?.filter((warning) => !now.warnings?.includes(warning)).map((warning) =>
      html('p', { class: 'notice warn' }, sentence(warning))),
  ];
}

const nowAndThen = () => ['Now', 'Then'].map((title) => html('th', { scope: 'col', class: 'number' }, title));

function classes(lists) {
  const priorities = [...new Set(lists.flat().map(({ priority }) => priority))].sort((a, b) => a - b);
  const row = (priority) => {
    const both = lists.map((list) => list.find((c) => c.priority === priority));
    return html('tr', {},
      html('th', { scope: 'row' }, classBadge(priority)),
      pair(both, (c) => percent(c.success_rate), (c) => c.success_rate),
      pair(both, predictedDelay, (c) => -(c.delay_ms ?? Infinity)));
  };
  return priorities.length > 0 && html('table', {},
    html('thead', {},
      html('tr', { class: 'groups' },
        html('th', { scope: 'col', rowspan: 2 }, 'Class'),
        ['Delivered', 'Mean delay'].map((title) => html('th', { scope: 'colgroup', colspan: 2 }, title))),
      html('tr', {}, nowAndThen(), nowAndThen())),
    html('tbody', {}, priorities.map(row)));
}

// pair gives two cells. The second is marked if it reads differently: as better or worse, where merit can tell.
function pair([now, then], show, merit) {
  const cells = [now, then].map((item) => html('td', { class: 'number' }, item ? show(item) : absent('The class is not in use')));
  if (cells[0].textContent !== cells[1].textContent) {
    cells[1].classList.add('changed');
    if (merit && now && then) cells[1].classList.add(merit(then) > merit(now) ? 'better' : 'worse');
  }
  return cells;
}
