// Builds and updates elements. A string always becomes a text node.

export const byId = (id) => document.getElementById(id);

export const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS('http://www.w3.org/2000/svg', tag), attributes, children);

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...nodes(children));
  return element;
}

// Lists are flattened, and null, undefined, false and '' stand for nothing.
function nodes(children) {
  return children
    .flat(Infinity)
    .filter((child) => child || child === 0)
    .map((child) => (child instanceof Node ? child : new Text(child)));
}

// render gives parent these children, touching only what differs, so that a
// selection or a screen reader's place outlives each second's update.
export function render(parent, ...children) {
  const wanted = nodes(children);
  wanted.forEach((node, i) => {
    const present = parent.childNodes[i];
    if (!present) parent.append(node);
    else if (present.nodeName !== node.nodeName) present.replaceWith(node);
    else if (!present.isEqualNode(node)) update(present, node);
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

function update(present, wanted) {
  if (present instanceof Text) {
    present.data = wanted.data;
    return;
  }
  for (const name of present.getAttributeNames()) {
    if (!wanted.hasAttribute(name)) present.removeAttribute(name);
  }
  for (const { name, value } of wanted.attributes) present.setAttribute(name, value);
  render(present, [...wanted.childNodes]);
}

// renderKeyed is render for rows that move. The focus stays with the element that has the same data-key.
export function renderKeyed(parent, ...children) {
  const key = parent.contains(document.activeElement) ? document.activeElement.dataset.key : undefined;
  render(parent, children);
  if (key !== undefined) [...parent.querySelectorAll('[data-key]')].find(({ dataset }) => dataset.key === key)?.focus({ preventScroll: true });
}

export function onKeyed(parent, act) {
  parent.addEventListener('click', ({ target }) => {
    const key = target.closest('[data-key]')?.dataset.key;
    if (key !== undefined) act(key);
  });
}

// A button that is turned off this way keeps the keyboard's focus.
export const enable = (button, enabled) => button.setAttribute('aria-disabled', !enabled);

export function onPress(button, act) {
  button.addEventListener('click', () => button.getAttribute('aria-disabled') !== 'true' && act());
}

// showState sets a dot and its word. The tone is good, warn, bad or ''.
export function showState(element, tone, word) {
  element.className = `state ${tone}`;
  render(element, word);
  return element;
}
