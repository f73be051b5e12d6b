// Shows the topic tree. Only the branches that are open are asked for, a few rows of each.

import { getBranches } from './api.js';
import { byId, html, onKeyed, renderKeyed } from './dom.js';
import { absent, bitRate, count, figure, name, percent, shareBar } from './format.js';
import { Feed } from './paged.js';

const firstRows = 10;
// The coordinator's largest page.
const mostRows = 1000;
const deepestIndent = 6;
const columns = [
  ['name', 'Branch', ''], ['topics', 'Topics', 'number'], ['planned_rate', 'Planned events/s', 'number optional'],
  ['rate', 'Events/s', 'number optional'], ['success_rate', 'Delivered', 'number'], ['load', 'Share of link', 'number'],
];

// The rows to show of each open branch, by its path.
const open = new Map([['', firstRows]]);
let sort = '-load';
let startsAfresh = true;

async function fetchBranch(path) {
  const page = await getBranches({ path, sort, limit: open.get(path) });
  const [only] = page.branches;
  if (startsAfresh && page.total === 1 && only.inner) open.set(only.name, firstRows); // a lone trunk tells nothing
  await Promise.all(page.branches.map(async (branch) => {
    if (branch.inner && open.has(branch.name)) branch.below = await fetchBranch(branch.name);
  }));
  return { ...page, path };
}

export const tree = new Feed(byId('tree'), () => fetchBranch(''), (root) => {
  renderKeyed(byId('branches'), root.total === 0 ? html('p', { class: 'empty' }, 'No topic has been declared or published yet.') : html('table', {},
    html('thead', {}, html('tr', {}, columns.map(heading))),
    html('tbody', {}, rows(root, 0))));
});

const button = (action, value, attributes, ...label) =>
  html('button', { type: 'button', 'data-key': `${action} ${value}`, ...attributes }, label);

function heading([key, title, kind]) {
  const order = { [key]: 'ascending', [`-${key}`]: 'descending' }[sort] ?? 'none';
  return html('th', { scope: 'col', class: kind, 'aria-sort': order }, button('sort', key, { class: 'sort' }, title));
}

function rows({ path, total, branches }, depth) {
  const indent = { class: `depth-${Math.min(depth, deepestIndent)}` };
  const hidden = `${count(total - branches.length)} more`;
  return [
    branches.map((b) => {
      const label = name(b.name.slice(path.length), 'topic');
      return [
        html('tr', {},
          html('th', { scope: 'row', ...indent }, b.inner ? button('fold', b.name, { class: 'fold', 'aria-expanded': Boolean(b.below) }, label) : html('span', { class: 'leaf' }, label)),
          html('td', { class: 'number' }, count(b.topics)),
          html('td', { class: 'number optional' }, figure(b.planned_rate)),
          html('td', { class: 'number optional' }, figure(b.rate)),
          html('td', { class: 'number' }, b.success_rate === null ? absent('No client was offered any in the last seconds') : percent(b.success_rate)),
          html('td', { class: 'number', title: bitRate(b.bit_rate) }, percent(b.load), shareBar(Math.min(1, b.load)))),
        b.below && rows(b.below, depth + 1),
      ];
    }),
    total > branches.length && html('tr', {}, html('td', { colspan: columns.length, ...indent },
      branches.length < mostRows ? button('more', path, { class: 'more' }, `Show more (${hidden})`) : html('span', { class: 'leaf quiet' }, `${hidden}: sort to see them`))),
  ];
}

onKeyed(byId('branches'), (key) => {
  const [, action, value] = key.match(/^(\w+) (.*)$/s);
  if (action === 'sort') {
    const first = value === 'name' ? value : `-${value}`;
    sort = sort !== first ? first : first === value ? `-${value}` : value;
  } else if (action === 'more') {
    open.set(value, Math.min(mostRows, 4 * open.get(value)));
  } else if (!open.delete(value)) {
    open.set(value, firstRows);
  }
  startsAfresh &&= action !== 'fold';
  tree.load();
});
