// Keeps a panel's figures fresh, and pages through a list that the coordinator searches.

import { enable, onPress, render } from './dom.js';
import { count, sentence } from './format.js';

const pageSize = 25;
const typingPauseMs = 150;
const refreshMs = 1900;
// A large system answers slowly, and is then asked less often: at most a fifth of the time.
const restFactor = 4;

// A Feed asks for one thing again and again. Only its latest request may draw, however late the others answer.
export class Feed {
  #latest = null;
  #dueAt = 0;

  constructor(section, ask, draw) {
    Object.assign(this, { ask, draw, problem: section.querySelector('[role=alert]') });
  }

  // tick is called with each status.
  tick(reconnected) {
    if (reconnected || (!this.#latest && performance.now() >= this.#dueAt)) this.load();
  }

  async load() {
    const request = { began: performance.now() };
    this.#latest = request;
    const { answer, error } = await this.ask().then((answer) => ({ answer }), (error) => ({ error }));
    if (this.#latest !== request) return;
    this.#latest = null;
    this.#dueAt = request.began + Math.max(refreshMs, (1 + restFactor) * (performance.now() - request.began));
    render(this.problem, error && `This is out of date. ${sentence(error.message)}.`);
    if (!error) this.draw(answer);
  }
}

// paged returns the feed of a section that has a search field and a nav. A page has total, and its items under key.
export function paged(section, key, get, draw) {
  const search = section.querySelector('input');
  const [previous, next] = section.querySelectorAll('nav button');
  let offset = 0;
  let typing;
  const feed = new Feed(section, () => get({ q: search.value.trim(), offset, limit: pageSize }), ({ total, [key]: items }) => {
    if (offset > 0 && offset >= total) {
      turnTo(Math.floor((total - 1) / pageSize) * pageSize);
      return;
    }
    const last = offset + items.length;
    render(section.querySelector('nav span'), total > 0 ? `${count(offset + 1)}–${count(last)} of ${count(total)}` : 'None');
    enable(previous, offset > 0);
    enable(next, last < total);
    draw(items, search.value.trim());
  });
  function turnTo(first) {
    offset = Math.max(0, first);
    feed.load();
  }
  search.addEventListener('input', () => {
    clearTimeout(typing);
    typing = setTimeout(() => turnTo(0), typingPauseMs);
  });
  onPress(previous, () => turnTo(offset - pageSize));
  onPress(next, () => turnTo(offset + pageSize));
  return feed;
}
