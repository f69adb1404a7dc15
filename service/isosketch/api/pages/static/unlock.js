// A link cannot carry an API key, so this script fetches the report with a key and replaces the page with it.

import { Panel, element, key, offerReport, parse, request, setKey } from "./service.js";

const panel = new Panel(document.querySelector("main"));

function open() {
  return panel.run("Opening the report…", async (signal) => {
    const html = await (await request(location.pathname, { signal })).text();
    const report = parse(html);
    const save = element("a", "Save the report");
    offerReport(save, html);
    report.querySelector("nav").append(save);
    document.documentElement.replaceWith(report.documentElement);
    return [];
  });
}

panel.onSubmit(() => {
  setKey(document.querySelector("#key").value);
  open();
});
if (key) open();
