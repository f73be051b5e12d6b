// Edits the rules, previews them, and applies exactly what was previewed.

import * as api from './api.js';
import { byId, enable, html, onPress, render } from './dom.js';
import { absent, figure, name, percent, sentence } from './format.js';
import { Feed } from './paged.js';

const form = byId('rules');
const list = byId('rule-list');
// The rules in force when the editing began, as JSON.
let base = null;
// Each entry has a rule as it came, which keeps the keys that have no field here, and what its fields hold.
let draft = [];
let edited = false;
let previewed = null;

const fields = [
  ['topic', 'Topic filter', 'site/+/alarm'], ['weight', 'Weight', '1'], ['deadline', 'Deadline', 'none'],
  ['delivery', 'Delivery'], ['max_rate', 'Max events/s', 'no limit'], ['min_success', 'Floor, 0 to 1', 'none'],
];

export const rules = new Feed(form, api.getRules, (inForce) => {
  if (!edited && JSON.stringify(inForce) !== base) startFrom(inForce);
});

function startFrom(inForce) {
  base = JSON.stringify(inForce);
  edited = false;
  draft = inForce.map((rule) => ({ rule, typed: { ...rule, weight: rule.utility?.weight } }));
  draw();
}

// The list is built anew only when rules come, go or move, so that typing is never disturbed.
function draw(focus) {
  list.replaceChildren(...draft.map(item));
  byId('no-rules').hidden = draft.length > 0;
  if (focus) (list.querySelector(focus) ?? byId('add-rule')).focus();
}

function item({ typed }, i) {
  const control = ([key, label, placeholder]) => {
    const input = key === 'delivery'
      ? html('select', { name: key }, ['', 'sample', 'latest', 'all'].map((value) => html('option', { value }, value || 'by QoS')))
      : html('input', { name: key, placeholder, spellcheck: false, autocapitalize: 'off' });
    input.value = typed[key] ?? '';
    input.addEventListener('input', () => {
      typed[key] = input.value;
      touch();
    });
    return html('label', { class: key }, label, input);
  };
  const action = (kind, label, symbol, enabled, act) => {
    const button = html('button', { type: 'button', class: kind, 'aria-label': `${label} rule ${i + 1}`, title: label }, symbol);
    enable(button, enabled);
    onPress(button, () => {
      touch();
      draw(act());
    });
    return button;
  };
  return html('li', { role: 'group', 'aria-label': `Rule ${i + 1}` }, fields.map(control), html('div', { class: 'actions' },
    action('up', 'Move up', '↑', i > 0, () => {
      draft.splice(i - 1, 0, ...draft.splice(i, 1));
      return `li:nth-child(${i}) .up`;
    }),
    action('remove', 'Remove', '✕', true, () => {
      draft.splice(i, 1);
      return `li:nth-child(${i + 1}) .remove`;
    })));
}

// What is not plainly a number goes as it was typed, so that the coordinator names the field at fault.
function toRule({ rule, typed }) {
  const text = (key) => String(typed[key] ?? '').trim() || undefined;
  const number = (key) => (Number.isFinite(Number(text(key))) ? Number(text(key)) : text(key));
  return {
    ...rule, topic: typed.topic ?? '', utility: { ...rule.utility, weight: number('weight') },
    deadline: text('deadline'), delivery: text('delivery'), max_rate: number('max_rate'), min_success: number('min_success'),
  };
}

function tell({ outcome, problem, tone = '' }) {
  byId('rules-outcome').className = `notice ${tone}`;
  render(byId('rules-outcome'), outcome);
  render(byId('rules-problem'), problem && sentence(problem.replace(/rules\[(\d+)\]\./g, (_, i) => `rule ${Number(i) + 1}, `)));
}

function withdraw() {
  previewed = null;
  enable(byId('apply-rules'), false);
  render(byId('rule-effects'));
  tell({});
}

function touch() {
  edited = true;
  withdraw();
}

async function preview() {
  touch();
  const wanted = draft.map(toRule);
  previewed = wanted;
  tell({ outcome: 'Planning…' });
  try {
    const [now, then] = await Promise.all([api.preview({}), api.preview({ rules: wanted })]);
    if (previewed !== wanted) return;
    tell({});
    render(byId('rule-effects'), effects(now, then));
    enable(byId('apply-rules'), true);
  } catch (error) {
    if (previewed === wanted) tell({ problem: error.message });
  }
}

function effects(now, then) {
  const share = (effect) => html('td', { class: 'number' },
    effect?.rate > 0 ? percent(effect.success_rate) : absent(effect ? 'No connected client has traffic under it' : 'It is not a rule yet'));
  return [
    html('table', {},
      html('thead', {}, html('tr', {}, html('th', { scope: 'col' }, 'Predicted for the connected clients'),
        ['Events/s', 'Delivered now', 'Delivered then'].map((title) => html('th', { scope: 'col', class: 'number' }, title)))),
      html('tbody', {}, then.rules.map((effect) => html('tr', {},
        html('th', { scope: 'row' }, effect.topic ? name(effect.topic, 'topic') : 'Under no rule'),
        html('td', { class: 'number' }, figure(effect.rate)),
        share(now.rules.find(({ topic }) => topic === effect.topic)), share(effect))))),
    then.warnings?.filter((warning) => !now.warnings?.includes(warning)).map((warning) => html('p', { class: 'notice warn' }, sentence(warning))),
  ];
}

async function apply() {
  const wanted = previewed;
  enable(byId('apply-rules'), false);
  tell({ outcome: 'Applying…' });
  try {
    if (JSON.stringify(await api.getRules()) !== base) {
      tell({ problem: 'Not applied: somebody else has changed the rules meanwhile. Reset loads theirs.' });
      return;
    }
    const enforced = await api.putRules(wanted);
    reset();
    if (enforced) tell({ tone: 'good', outcome: 'Applied.' });
    else tell({ tone: 'warn', outcome: 'Applied and stored, but a gateway or switch has not confirmed it yet.' });
  } catch (error) {
    withdraw();
    tell({ problem: `${error.status < 500 ? 'Not applied' : 'Not known to be applied'}: ${error.message}.` });
  }
}

function reset() {
  withdraw();
  edited = false;
  base = null;
  rules.load();
}

form.addEventListener('submit', (event) => {
  event.preventDefault();
  preview();
});
onPress(byId('add-rule'), () => {
  touch();
  draft.unshift({ rule: {}, typed: {} }); // first, where no wider rule hides it
  draw('input');
});
onPress(byId('apply-rules'), apply);
onPress(byId('reset-rules'), reset);
