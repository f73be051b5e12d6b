// Talks to the coordinator. Paths are relative, so the page works under a proxy's prefix.

const tokenKey = 'priodex-token';
const requestTimeoutMs = 30_000;
// A status comes every second, so a stream that is silent this long is dead.
const silenceMs = 6000;

// A browser that blocks storage throws at the mere mention of it. The token then lasts until a reload.
function stored(use) {
  try {
    return use(sessionStorage);
  } catch {
    return null;
  }
}

let token = stored((storage) => storage.getItem(tokenKey)) ?? '';

export const hasToken = () => token !== '';

export function setToken(text) {
  token = text;
  stored((storage) => storage.setItem(tokenKey, text));
}

// An ApiError with no status means that no answer came.
export class ApiError extends Error {
  constructor(message, status) {
    super(message);
    this.status = status;
  }
}

function noAnswer() {
  throw new ApiError('the coordinator does not answer');
}

async function send(method, path, body, signal) {
  const headers = {};
  if (token) headers.Authorization = `Bearer ${token}`;
  if (body) headers['Content-Type'] = 'application/json';
  const response = await fetch(path, { method, headers, body: JSON.stringify(body), signal, cache: 'no-store' }).catch(noAnswer);
  if (response.ok) return response;
  const problem = await response.json().catch(() => null); // a proxy's error is no problem document
  throw new ApiError(problem?.detail ?? `the server answered with status ${response.status}`, response.status);
}

const ask = (method, path, body) => send(method, path, body, AbortSignal.timeout(requestTimeoutMs));
const read = async (method, path, body) => (await ask(method, path, body)).json().catch(noAnswer);

export const getHistory = async () => (await read('GET', 'v1/history')).links;
const list = (what) => (query) => read('GET', `v1/${what}?${new URLSearchParams(query)}`);
export const getSubscriptions = (query) => list('subscriptions')({ ...query, compact: '' });
export const getClients = list('clients');
export const getBranches = list('tree');
export const getRules = async () => (await read('GET', 'v1/rules')).rules;
export const preview = (whatIf) => read('POST', 'v1/preview', whatIf);

// A change resolves to whether the gateways and switches have confirmed it.
const change = async (method, path, body) => (await ask(method, path, body)).headers.get('Priodex-Enforcement') === 'enforced';

export const patchLink = (name, fields) => change('PATCH', `v1/links/${encodeURIComponent(name)}`, fields);
export const patchPolicy = (fields) => change('PATCH', 'v1/policy', fields);
export const putRules = (rules) => change('PUT', 'v1/rules', { rules });

// statuses yields each status event, and throws when the stream ends. It uses
// fetch because an EventSource cannot send a token.
export async function* statuses() {
  const stream = new AbortController();
  const promptly = (promise) => {
    const watchdog = setTimeout(() => stream.abort(), silenceMs);
    return promise.finally(() => clearTimeout(watchdog));
  };
  try {
    const response = await promptly(send('GET', 'v1/events?status', undefined, stream.signal));
    const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
    for (let unfinished = ''; ;) {
      const { done, value } = await promptly(reader.read()).catch(noAnswer);
      if (done) noAnswer();
      const events = (unfinished + value).split('\n\n');
      unfinished = events.pop();
      for (const event of events) {
        const data = event.match(/^event: status\ndata: (.*)$/s)?.[1];
        if (data) yield JSON.parse(data);
      }
    }
  } finally {
    stream.abort();
  }
}
