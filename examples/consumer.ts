// Prints each arc. Run it again, and it goes on where it stopped.
import { AckPolicy, jetstreamManager } from "@nats-io/jetstream";
import { connect } from "@nats-io/transport-node";

// Only the fields that are used here. `dstec schema` lists them all.
type Message =
  | { type: "arc"; arc: string; revision: number; start: string }
  | { type: "retraction"; arc: string; revision: number };

async function main(): Promise<void> {
  const client = await connect({
    servers: process.env.NATS_URL ?? "nats://127.0.0.1:4222",
    user: process.env.NATS_USER,
    pass: process.env.NATS_PASSWORD,
    maxReconnectAttempts: -1,
  });
  const manager = await jetstreamManager(client);
  // The stream must be named, since it cannot be found by subject.
  await manager.consumers.add("DSTEC", {
    durable_name: "typescript-example",
    ack_policy: AckPolicy.Explicit,
    filter_subjects: ["dstec.arc.NRT.>", "dstec.retraction.NRT.>"],
  });
  const consumer = await manager.jetstream().consumers.get("DSTEC", "typescript-example");
  for await (const delivered of await consumer.consume()) {
    const message = delivered.json<Message>();
    // `start` is UTC. A field named epoch_gpst is GPS time, and must never go to `new Date`.
    const what = message.type === "arc" ? new Date(message.start).toISOString() : "retracted";
    console.log(message.arc, message.revision, what);
    delivered.ack();
  }
}

void main();
