// Exits with 1 unless standard input is a valid AsyncAPI document.
const { readFileSync } = require("node:fs");
const { Parser } = require("@asyncapi/parser");

new Parser().parse(readFileSync(0, "utf8")).then(({ document, diagnostics }) => {
  const errors = diagnostics.filter((each) => each.severity === 0);
  for (const { message, path } of errors) console.error(`${path.join(".")}: ${message}`);
  if (!document || errors.length) process.exit(1);
  console.log(`${document.channels().length} channels`);
});
