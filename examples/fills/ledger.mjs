// Every fill of the runs that you started yourself, once, through a durable JetStream consumer.
//
//   npm install nats
//   node ledger.mjs "$(backtape bus url --json)"

import { AckPolicy, connect } from "nats";

const STREAM = "BACKTAPE_RUNS";
const OWN = new Set(["run", "paper"]); // not the fills of sweeps, forks, imports or `ask`

const client = await connect(JSON.parse(process.argv[2]));
const manager = await client.jetstreamManager();
await manager.consumers.add(STREAM, {
  durable_name: "ledger-example",
  filter_subject: "backtape.run.*.fill",
  ack_policy: AckPolicy.Explicit,
});
const consumer = await client.jetstream().consumers.get(STREAM, "ledger-example");

// A real ledger keeps these with its rows: a unique key on (creation, seq).
const booked = new Set();
for await (const message of await consumer.consume()) {
  const runId = message.subject.split(".")[2];
  const fill = message.json(); // amounts are exact decimals, in strings
  const key = `${message.headers.get("Backtape-Creation") || runId} ${fill.seq}`;
  if (OWN.has(message.headers.get("Backtape-Origin") || "run") && !booked.has(key)) {
    booked.add(key);
    console.log(runId, fill.seq, fill.side, fill.qty, fill.symbol, "at", fill.price);
  }
  message.ack();
}
