// Exits with 1 unless each object in the JSON list on standard input fits the Operator's schema.
import { readFileSync } from "node:fs";
import * as kinds from "@kubernetes-models/prometheus-operator/monitoring.coreos.com/v1";

for (const object of JSON.parse(readFileSync(0, "utf8"))) {
  new kinds[object.kind](object).validate();
  console.log(object.kind);
}
