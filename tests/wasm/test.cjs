// node test.cjs MODULE [js]: runs the tests of a module that was built with or without `js`.

const assert = require("node:assert/strict");
const { resolve } = require("node:path");
const test = require("node:test");
const { setTimeout: sleep } = require("node:timers/promises");

const [file, feature] = [resolve(process.argv[2]), process.argv[3]];

// A panic leaves an instance unusable, so each test has its own.
function instance() {
    delete require.cache[file];
    return require(file);
}

const checks = Object.keys(instance()).filter((name) => name.startsWith("check_"));
assert.notEqual(checks.length, 0);
for (const name of checks) {
    test(name, () => instance()[name]());
}

const timed = {
    ttl: (wasm) => wasm.built_with("ttl"),
    idle: (wasm) => wasm.built_with("idle"),
    expires: (wasm) => wasm.built_with("expires"),
    cost: (wasm) => wasm.built_with("cost"),
    sweep: (wasm) => wasm.built_with("sweep"),
    set_ttl: (wasm) => wasm.with_a_late_ttl(),
};
for (const [name, call] of Object.entries(timed)) {
    if (feature === "js") {
        test(`${name} is accepted`, () => assert.equal(call(instance()), 7));
    } else {
        test(`${name} panics and names the feature`, () =>
            assert.throws(() => call(instance()), /this target has no (clock|threads).*`js`/s));
    }
}

test("a limit on a task's wait panics and names the cause", () =>
    assert.throws(() => instance().wait_in_a_task(), /this target has no threads/));

if (feature === "js") {
    test("an entry expires in real time, and not early", async () => {
        const wasm = instance();
        const began = performance.now();
        let hits = -1;
        while (wasm.expiring() === 1) {
            assert.ok(performance.now() - began < 30_000, "it never expired");
            hits += 1;
            await sleep(1);
        }
        assert.ok(hits > 0 && performance.now() - began >= 300);
    });
}
