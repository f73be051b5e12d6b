// Previews a change of a link and the policy, and applies exactly what was previewed.

import * as api from './api.js';
import { comparison } from './comparison.js';
import { byId, enable, html, onPress, render } from './dom.js';
import { bitRate, percent, sentence } from './format.js';

const form = byId('what-if');
const fields = form.elements;
const linkFields = ['bandwidth', 'headroom'];
const policyFields = ['priority', 'drop'];

let status = null;
// The policy fields that the operator has touched. The others follow the running policy.
const touched = new Set();
// The change whose preview is shown or awaited.
let previewed = null;

const chosenLink = () => status.links.find(({ name }) => name === fields.link.value);

export function showWhatIf(latest) {
  status = latest;
  const names = status.links.map(({ name }) => name);
  const chosen = fields.link.value;
  if (JSON.stringify(names) !== JSON.stringify([...fields.link.options].map(({ value }) => value))) {
    render(fields.link, names.map((name) => html('option', { value: name }, name)));
    fields.link.value = names.includes(chosen) ? chosen : names[0];
    if (fields.link.value !== chosen) withdraw();
  }
  fields.link.parentElement.hidden = names.length < 2;
  const link = chosenLink();
  fields.bandwidth.placeholder = link ? bitRate(link.declared_bandwidth) : '';
  fields.headroom.placeholder = link ? percent(link.headroom) : '';
  for (const name of policyFields) {
    if (!touched.has(name) && fields[name].value !== status.policy[name]) fields[name].value = status.policy[name];
  }
}

// The text goes to the coordinator as it was typed, so units are read in one place only.
function readChange() {
  const changed = (names, differs) => {
    const entries = names.map((name) => [name, fields[name].value.trim()]).filter(differs);
    return entries.length > 0 ? Object.fromEntries(entries) : undefined;
  };
  return {
    name: fields.link.value,
    link: changed(linkFields, ([, text]) => text !== ''),
    policy: changed(policyFields, ([name, choice]) => choice !== status.policy[name]),
  };
}

function tell({ outcome, problem, tone = '' }) {
  byId('what-if-outcome').className = `notice ${tone}`;
  render(byId('what-if-outcome'), outcome);
  render(byId('what-if-problem'), problem);
}

function withdraw() {
  previewed = null;
  enable(byId('apply'), false);
  render(byId('comparison'));
  tell({});
}

function reset() {
  withdraw();
  touched.clear();
  for (const name of linkFields) fields[name].value = '';
  showWhatIf(status);
}

async function preview() {
  withdraw();
  const change = readChange();
  if (!change.link && !change.policy) {
    tell({ outcome: 'Type a bandwidth such as 500 kbit/s or a headroom such as 20%, or choose another policy.' });
    return;
  }
  previewed = change;
  tell({ outcome: 'Planning…' });
  try {
    const then = await api.preview({ links: change.link && { [change.name]: change.link }, policy: change.policy });
    if (previewed !== change) return;
    tell({});
    render(byId('comparison'), comparison(status, then, change.name));
    enable(byId('apply'), true);
  } catch (error) {
    if (previewed === change) tell({ problem: sentence(error.message) });
  }
}

// A link and the policy are two requests, so a failure says which part did go through.
async function apply() {
  const { name, link, policy } = previewed;
  const describe = (values) => Object.entries(values).map((entry) => entry.join(' ')).join(' and ');
  const steps = [
    link && [`${describe(link)} on ${name}`, () => api.patchLink(name, link)],
    policy && [describe(policy), () => api.patchPolicy(policy)],
  ].filter(Boolean);
  const done = [];
  const applied = () => (done.length > 0 ? `Applied ${done.join(', and ')}.` : '');
  let enforced = false;
  enable(byId('apply'), false);
  tell({ outcome: 'Applying…' });
  try {
    for (const [description, send] of steps) {
      enforced = await send();
      done.push(description);
    }
  } catch (error) {
    const verdict = error.status < 500 ? 'Not applied' : 'Not known to be applied';
    withdraw();
    tell({ outcome: applied(), problem: `${verdict}: ${steps[done.length][0]}. ${sentence(error.message)}.` });
    return;
  }
  reset();
  if (enforced) tell({ tone: 'good', outcome: applied() });
  else tell({ tone: 'warn', outcome: `${applied()} It is stored, but a gateway or switch has not confirmed it yet.` });
}

form.addEventListener('input', ({ target }) => {
  touched.add(target.name);
  withdraw();
  showWhatIf(status);
});
form.addEventListener('submit', (event) => {
  event.preventDefault();
  preview();
});
onPress(byId('apply'), apply);
onPress(byId('discard'), reset);
