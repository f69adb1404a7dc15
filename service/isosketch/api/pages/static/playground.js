// The playground's steps. The service measures and draws. This script sends the forms and shows the responses.

import { allowCopying, curlCall, pythonCall } from "./calls.js";
import { Panel, ROOT, key, offerReport, parse, request, setKey } from "./service.js";
import { acceptDrops, fileSource, sampleSource, send } from "./sources.js";

const find = (selector) => document.querySelector(selector);
const valuesOf = (form) => Object.fromEntries(new FormData(form));
const nodesOf = async (response) => [...parse(await response.text()).body.children];

const calibration = new Panel(find("#calibration"));
const creation = new Panel(find("#creation"));
const experiment = new Panel(find("#experiment"));
const [keyForm, fileInput] = [find("#key-form"), find("#file")];
const snippets = new Map([
  [find("#curl"), curlCall],
  [find("#python"), pythonCall],
]);

/** The input of steps 2 and 3: the id and spec that the slider selects, and the source they were measured on. */
let choice = null;

function choose(next) {
  choice = next;
  creation.clear();
  creation.form.querySelector("button").disabled = !choice;
  for (const [snippet, write] of snippets) {
    snippet.hidden = !choice;
    snippet.querySelector("code").textContent = choice ? write({ ...choice, keyed: !keyForm.hidden }) : "";
    snippet.querySelector("[role=status]").textContent = "";
  }
}

function followSlider(source) {
  const slider = calibration.result.querySelector("[type=range]");
  const move = () => {
    for (const part of calibration.result.querySelectorAll(".choice, .cursor, .stop")) {
      part.classList.toggle("chosen", part.classList.contains(`choice-${slider.value}`));
    }
    const figures = calibration.result.querySelector(".choice.chosen");
    slider.ariaValueText = figures.textContent.trim().replace(/\s+/g, " ");
    choose({ id: figures.dataset.id, spec: JSON.parse(figures.dataset.spec), source });
  };
  slider.addEventListener("input", move);
  move();
}

async function measure() {
  const { source: kind, target, value, reading, ...options } = valuesOf(calibration.form);
  let source;
  choose(null);
  const shown = await calibration.run("Measuring…", async (signal) => {
    source = kind === "sample" ? await sampleSource(signal) : fileSource(fileInput, reading);
    return nodesOf(await send(source, "playground/calibration", { [target]: value, ...options }, signal));
  });
  // If an error asks for an option such as ?header=true, unfold the field where the user can enter it.
  if (/\?\w+=/.test(find("#calibration .problem").textContent)) calibration.form.querySelector("details").open = true;
  if (!shown) return;
  for (const name of ["recall", "eps"]) creation.form.elements[name].value = target === name ? value : "";
  followSlider(source);
}

async function createAndCertify(signal) {
  const { spec, source } = choice;
  const { id } = await (await request("v1/projections", { method: "POST", body: JSON.stringify(spec), signal })).json();
  const options = { ...valuesOf(creation.form), neighbors: 10 };
  const response = await send(source, `playground/report/${id}`, options, signal);
  const html = await response.text();
  const findings = parse(html).querySelector("#findings");

  const actions = creation.root.querySelector("template").content.cloneNode(true);
  actions.querySelector(".id").textContent = id;
  const open = actions.querySelector(".open");
  if (response.headers.get("isosketch-stored") === "false") open.remove();
  else open.href = new URL(`v1/certificates/${findings.dataset.certificate}/report`, ROOT);
  offerReport(actions.querySelector(".save"), html);
  return [actions, findings];
}

async function runExperiment(signal) {
  const query = new URLSearchParams(valuesOf(experiment.form));
  return nodesOf(await request(`playground/experiment?${query}`, { method: "POST", signal }));
}

calibration.onSubmit(measure);
creation.onSubmit(() => creation.run("Creating and certifying…", createAndCertify));
experiment.onSubmit(() => experiment.run("Projecting…", runExperiment));

calibration.form.addEventListener("change", ({ target: changed }) => {
  const { source, value } = calibration.form.elements;
  if (changed.name === "target") value.value = changed.selectedOptions[0].dataset.usual;
  if (changed === fileInput) source.value = "file";
  else if (changed.name !== "source") return;
  // Remove the curves of the previous vectors.
  calibration.clear();
  choose(null);
  if (source.value === "sample" || fileInput.files.length) calibration.form.requestSubmit();
});

keyForm.addEventListener("submit", (event) => {
  event.preventDefault();
  setKey(find("#key").value);
  // Keep the chosen spec when the user enters another key.
  if (choice) choose(choice);
  else measure();
});
document.addEventListener("unauthorized", () => {
  keyForm.hidden = false;
  find("#key").select();
  find("#key").focus();
});

acceptDrops(fileInput);
for (const snippet of snippets.keys()) allowCopying(snippet);
find("#key").value = key;
if (key || keyForm.hidden) measure();
