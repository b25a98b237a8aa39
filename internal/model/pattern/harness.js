// The bridge between Go and a pattern. Values cross it as JSON text. It runs
// before the pattern, and so sees the built-ins as they were.
const fabricfs = (() => {
  const { parse, stringify, rawJSON } = JSON;
  const { entries, fromEntries, is } = Object;
  let exports;
  let outcome = '{"error":{"name":"Error","message":"it waits for something that never comes"}}';
  const unsettled = outcome;

  // JavaScript would turn 1.10 into 1.1, and round 9007199254740993. A number
  // that is still where it was found keeps its spelling, and one that no double
  // can hold keeps it anywhere.
  const byHolder = new WeakMap();
  const inexact = new Map();
  function remember(key, value, { source }) {
    if (typeof value === "number") {
      if (!byHolder.has(this)) byHolder.set(this, new Map());
      byHolder.get(this).set(key, { value, source });
      if (!Number.isFinite(value) || source.replace(/e.*|\D/gi, "").length > 15) inexact.set(value, source);
    }
    return value;
  }
  function respell(key, value) {
    if (typeof value !== "number") return value;
    const found = byHolder.get(this)?.get(key);
    const source = found && is(found.value, value) ? found.source : inexact.get(value);
    return source === undefined ? value : rawJSON(source);
  }

  function schemasOf(kind) {
    const callables = exports[kind];
    if (callables === undefined) return undefined;
    if (Object(callables) !== callables || Array.isArray(callables)) throw new TypeError(`${kind} must be an object`);
    return fromEntries(entries(callables).map(([name, callable]) => {
      if (typeof callable?.run !== "function") throw new TypeError(`${kind}.${name} needs a run function`);
      return [name, callable.schema ?? {}];
    }));
  }

  const steps = {
    async load() {
      exports = await import("main.js");
    },
    describe() {
      const { expose, result, fs } = exports;
      if (result !== undefined && typeof result !== "function") throw new TypeError("result must be a function");
      return { computes: result !== undefined, expose, handlers: schemasOf("handlers"), tools: schemasOf("tools"), fs };
    },
    async handle(name, input, event) {
      await exports.handlers[name].run(input, event);
      return input;
    },
    tool: (name, input, args) => exports.tools[name].run(input, args),
    result: (_, input) => exports.result(input),
  };

  async function run(step, name, input, argument, spelled) {
    const revive = spelled ? remember : undefined;
    const value = await steps[step](name, parse(input, revive), parse(argument, revive));
    return `{"value":${stringify(value, spelled ? respell : undefined) ?? "null"}}`;
  }

  function describeError(error) {
    const { name = "Error", message = error, stack = "" } = Object(error);
    const text = (value, limit) => String(value).slice(0, limit);
    return stringify({ error: { name: text(name, 80), message: text(message, 2000), stack: text(stack, 2000) } });
  }

  // There is nowhere for output to go, but a stray console.log must not throw.
  const ignore = () => {};
  globalThis.console = { log: ignore, info: ignore, debug: ignore, warn: ignore, error: ignore };

  return Object.freeze({
    start(...args) {
      outcome = unsettled;
      run(...args).then((text) => { outcome = text; }, (error) => { outcome = describeError(error); });
    },
    finish: () => outcome,
  });
})();
