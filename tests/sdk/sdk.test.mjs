// The official SDKs against a running proxy. ../sdk_test.go starts everything, and runs
// this once for each SDK, which finds its base URL and key in its usual variables.
import assert from "node:assert/strict";
import { once } from "node:events";
import net from "node:net";
import { test } from "node:test";

import Anthropic from "@anthropic-ai/sdk";
import OpenAI from "openai";

const filler = "This is a stand-in API, and no model wrote this.";
const schema = { type: "object", properties: {} };
const request = (content, rest) => ({ model: "mock", max_tokens: 100, messages: [{ role: "user", content }], ...rest });

const sdk = {
  openai: {
    Client: OpenAI,
    api: (client) => client.chat.completions,
    tools: [{ type: "function", function: { name: "weather", parameters: schema } }],
    text: (answer) => answer.choices[0].message.content,
    delta: (event) => event.choices[0]?.delta.content ?? "",
    tokens: (answer) => answer.usage.total_tokens,
    final: (stream) => stream.finalChatCompletion(),
    tool: (answer) => answer.choices[0].message.tool_calls[0].function.name,
    afterTool: ({ choices: [{ message }] }) => [message, { role: "tool", tool_call_id: message.tool_calls[0].id, content: "rain" }],
    problem: (error) => error.error,
    spent: "insufficient_quota",
  },
  anthropic: {
    Client: Anthropic,
    api: (client) => client.messages,
    tools: [{ name: "weather", input_schema: schema }],
    text: (answer) => answer.content[0].text,
    delta: (event) => event.delta?.text ?? "",
    tokens: (answer) => answer.usage.input_tokens + answer.usage.output_tokens,
    final: (stream) => stream.finalMessage(),
    tool: (answer) => answer.content[0].name,
    afterTool: ({ content }) => [
      { role: "assistant", content },
      { role: "user", content: [{ type: "tool_result", tool_use_id: content[0].id, content: "rain" }] },
    ],
    problem: (error) => error.error.error,
    spent: "billing_error",
  },
}[process.env.SDK];

const client = new sdk.Client();
const api = sdk.api(client);

// mock steers the API behind the gateway, and returns how many requests that has had.
const mock = async (order) => Number(await (await fetch(`${process.env.MOCK_URL}/mock/${order}`)).text());

// dispatching declares a test in which the API must get just so many requests.
function dispatching(count, name, body) {
  test(name, async (t) => {
    const before = await mock("calls");
    await body(t);
    assert.equal((await mock("calls")) - before, count, "requests at the API");
  });
}

// watched is a client that tells of each attempt, and changes none.
function watched(onAttempt, options) {
  let attempts = 0;
  return sdk.api(new sdk.Client({ ...options, fetch: async (...args) => (await onAttempt(++attempts), fetch(...args)) }));
}

// failure returns the error of a call, and wants no retry.
async function failure(body, options) {
  let attempts = 0;
  const error = await watched((n) => (attempts = n), options).create(body).then(() => assert.fail("the call succeeds"), (e) => e);
  assert.ok(error instanceof sdk.Client.APIError, error);
  assert.equal(attempts, 1, "attempts");
  return error;
}

dispatching(1, "a plain answer, with its tx and cost", async () => {
  const { data, response } = await api.create(request("plain")).withResponse();
  assert.equal(sdk.text(data), filler);
  assert.match(response.headers.get("fairbind-tx"), /^[0-9a-f]{64}$/i);
  assert.equal(response.headers.get("fairbind-cost"), String(sdk.tokens(data)));
});

dispatching(1, "a stream arrives while the API is still answering", async () => {
  await mock("hold");
  let text = "";
  for await (const event of await api.create(request("stream", { stream: true }))) {
    if ((text += sdk.delta(event)) === filler) await mock("release");
  }
  assert.equal(text, filler);
});

dispatching(3, "a tool call, plain and streamed, and its result", async () => {
  const first = request("tools", { tools: sdk.tools });
  const answer = await api.create(first);
  assert.equal(sdk.tool(answer), "weather");
  assert.equal(sdk.tool(await sdk.final(api.stream(first))), "weather");
  assert.equal(sdk.text(await api.create({ ...first, messages: [...first.messages, ...sdk.afterTool(answer)] })), filler);
});

if (sdk.Client === OpenAI) {
  dispatching(2, "Responses, plain and streamed", async () => {
    const body = { model: "mock", max_output_tokens: 100, input: "responses" };
    assert.equal((await client.responses.create(body)).output_text, filler);
    assert.equal((await client.responses.stream(body).finalResponse()).output[0].content[0].text, filler);
  });
}

dispatching(20, "equal requests are separate calls", async () => {
  const ids = [(await api.create(request("equal"))).id, (await api.create(request("equal"))).id];
  for (const { id } of await Promise.all(Array.from({ length: 18 }, () => api.create(request("equal"))))) ids.push(id);
  assert.equal(new Set(ids).size, 20);
});

dispatching(4, "a retry after the API's own 429 or 500 is a new call", async () => {
  const earlier = await api.create(request("flaky"));
  await mock("fail/429");
  await mock("fail/500");
  const answer = await api.create(request("flaky"));
  assert.equal(sdk.text(answer), filler);
  assert.notEqual(answer.id, earlier.id);
});

dispatching(1, "a retry after a timeout gets the stored answer", async () => {
  await mock("hold");
  const before = await mock("calls");
  // An attempt may time out before it reaches the API.
  const impatient = watched(async () => (await mock("calls")) > before && mock("release"), { timeout: 2000, maxRetries: 10 });
  const { data, response } = await impatient.create(request("slow")).withResponse();
  assert.equal(sdk.text(data), filler);
  assert.equal(response.headers.get("fairbind-outcome"), "replayed");
});

dispatching(1, "a retry after an answer that was lost on its way gets the stored one", async (t) => {
  const url = new URL(client.baseURL);
  const { port, hostname } = url;
  const sockets = [];
  const lossy = net.createServer((near) => {
    const far = near.pipe(net.connect(port, hostname));
    if (sockets.length === 0) far.once("data", () => near.destroy());
    else far.pipe(near);
    for (const socket of [near, far]) sockets.push(socket.on("error", () => {}));
  });
  t.after(() => (lossy.close(), sockets.forEach((socket) => socket.destroy())));
  await once(lossy.listen(0, "127.0.0.1"), "listening");
  url.port = lossy.address().port;
  const { data, response } = await sdk.api(new sdk.Client({ baseURL: url.href })).create(request("lost")).withResponse();
  assert.equal(sdk.text(data), filler);
  assert.equal(response.headers.get("fairbind-outcome"), "replayed");
});

// The Go test checks that this is charged what the API went on to report.
dispatching(1, "an aborted stream", async () => {
  await mock("hold");
  const stream = await api.create(request("aborted", { stream: true }));
  for await (const event of stream) {
    if (sdk.delta(event)) break;
  }
  assert.ok(stream.controller.signal.aborted);
  await mock("release");
});

dispatching(0, "a wrong key", async () => {
  const error = await failure(request("hello"), { apiKey: "sk-wrong" });
  assert.ok(error instanceof sdk.Client.AuthenticationError, error);
  assert.match(sdk.problem(error).message, /fairbind key api/);
});

// Bob's budget has room for the maximum of one such call, and not for that beside its cost.
dispatching(1, "a spent budget is final, and says when it resets", async () => {
  const bob = { apiKey: process.env.BOB_API_KEY };
  const large = request("mock:output=5000", { max_tokens: 5000 });
  await sdk.api(new sdk.Client(bob)).create(large);
  const error = await failure(large, bob);
  assert.equal(error.status, 402);
  assert.equal(error.headers.get("x-should-retry"), "false");
  assert.equal(sdk.problem(error).type, sdk.spent);
  assert.equal(sdk.problem(error).code, "budget_spent");
  const resets = error.headers.get("fairbind-resets");
  assert.ok(Date.parse(resets) > Date.now(), resets);
  assert.ok(error.message.includes(resets), error.message);
});
