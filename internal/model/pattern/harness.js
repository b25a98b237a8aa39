// The bridge between Go and a pattern. Values cross it as JSON text. It runs
// before the pattern, and so sees the built-ins as they were.
const fabricfs = (() => {
  const { parse, stringify, rawJSON } = JSON;
  const { entries, fromEntries, is, keys } = Object;
  const { isFinite } = Number;
  let exports;
  let outcome = '{"error":{"name":"Error","message":"it waits for something that never comes"}}';
  const unsettled = outcome;

  // JavaScript would turn 1.10 into 1.1, and round 9007199254740993. A number
  // that is still where it was found keeps its spelling, and a long one
  // that has a double of its own to stand in for it keeps it anywhere.
  const byHolder = new WeakMap();
  const byStandIn = new Map();
  const remembering = (standIns) => function (key, value, { source }) {
    if (typeof value !== "number") return value;
    const standIn = standIns[value < 0 ? source.slice(1) : source];
    if (standIn) {
      value = value < 0 ? -standIn : +standIn;
      byStandIn.set(value, source);
    }
    if (!byHolder.has(this)) byHolder.set(this, new Map());
    byHolder.get(this).set(key, { value, source });
    return value;
  };
  // JSON has null for NaN, which would wipe a value out of the input.
  const respelling = (strict) => function (key, value) {
    if (typeof value !== "number") return value;
    const found = byHolder.get(this)?.get(key);
    const source = found && is(found.value, value) ? found.source : byStandIn.get(value);
    if (source !== undefined) return rawJSON(source);
    if (strict && !isFinite(value)) throw new TypeError(`input cannot hold ${value}, at the key ${stringify(key)}`);
    return value;
  };

  // Other exports are the pattern's own business, but not what looks like a slip.
  function checkNames() {
    const stem = (name) => name.toLowerCase().replace(/[sd]$/, "");
    const known = ["expose", "result", "handlers", "tools", "fs"];
    for (const name of keys(exports)) {
      if (name === "default") throw new TypeError(`export ${known.join(", ")} by name, not as default`);
      const meant = known.find((other) => stem(other) === stem(name) && !(other in exports));
      if (meant && name.length > 1) throw new TypeError(`the export ${name} has no effect; is it ${meant}?`);
    }
  }

  function schemasOf(kind) {
    const callables = exports[kind];
    if (callables === undefined) return undefined;
    if (Object(callables) !== callables || Array.isArray(callables)) throw new TypeError(`${kind} must be an object`);
    return fromEntries(entries(callables).map(([name, callable]) => {
      if (typeof callable?.run !== "function") throw new TypeError(`${kind}.${name} needs a run function`);
      const stray = callable.schema === undefined && keys(callable).find((key) => callable[key]?.type || callable[key]?.properties);
      if (stray) throw new TypeError(`${kind}.${name}.${stray} has no effect; is it schema?`);
      return [name, callable.schema ?? {}];
    }));
  }

  const steps = {
    async load() {
      exports = await import("main.js");
    },
    describe() {
      checkNames();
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

  async function run(step, name, input, argument, spellings) {
    const standIns = parse(spellings);
    const revive = standIns ? remembering(standIns) : undefined;
    const value = await steps[step](name, parse(input, revive), parse(argument, revive));
    const strict = step === "handle";
    // A replacer is slow, and only a null can have been a NaN.
    let text = standIns ? undefined : stringify(value) ?? "null";
    if (standIns || strict && text.includes("null")) text = stringify(value, respelling(strict)) ?? "null";
    return `{"value":${text}}`;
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
