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
