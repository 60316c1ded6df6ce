"use strict";
// The run's data, and helpers. Users' text enters the page only as text nodes and attribute values.

const $ = (selector, within = document) => within.querySelector(selector);
const $$ = (selector, within = document) => [...within.querySelectorAll(selector)];
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
const sentence = (parts, between = " · ") => parts.filter(Boolean).join(between);

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) node.addEventListener(name.slice(2), value);
    else if (value !== undefined) node.setAttribute(name, value);
  }
  node.append(...children.filter(Boolean));
  return node;
}
const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);

/** Three significant digits, or all of a whole part. */
function brief(value, digits = 3) {
  const size = Math.abs(value);
  if (size && (size < 1e-4 || size >= 1e7)) return Number(value.toPrecision(digits)).toExponential();
  return String(size >= 10 ** digits ? Math.round(value) : Number(value.toPrecision(digits)));
}

// Each figure's title, decimals and meaning. The table always shows the first five.
const FIGURES = {
  sigma: ["Sigma", null, "The deviation of the input's noise, in the image's units"],
  noise_left: ["Noise left", 2, "The noise in the result over that in the input; 1 means that none was removed"],
  detail_lost: ["Detail lost", 2, "The share of what was removed that is structure and not noise; 0 is best"],
  psnr: ["PSNR", 2, "Peak signal-to-noise ratio in dB"],
  ssim: ["SSIM", 4, "Structural similarity"],
  epi: ["EPI", 4, "Edge preservation index"],
  coc: ["CoC", 4, "Coefficient of correlation"],
  fom: ["FOM", 4, "Pratt's figure of merit"],
  rmse: ["RMSE", null, "Root mean square error"],
  snr: ["SNR", 2, "Signal-to-noise ratio in dB"],
  seconds: ["Seconds", 2, "The time that it took"],
};

function figureText(name, value) {
  if (!Number.isFinite(value)) return Number.isNaN(value) ? "" : value > 0 ? "inf" : "-inf";
  return FIGURES[name][1] === null ? brief(value) : value.toFixed(FIGURES[name][1]);
}

const STATES = { failed: "failed", look: "needs a look", ok: "done", skipped: "skipped" };
const RUN = JSON.parse($("#run").textContent);

const ROWS = RUN.rows.map(([name, ...cells], index) => {
  const row = { index, name }, { words, figures } = RUN.columns;
  words.forEach((column, at) => (row[column] = RUN.words[cells[at]]));
  figures.forEach((column, at) => (row[column] = parseFloat(cells[words.length + at].replace("inf", "Infinity"))));
  row.state = row.status === "ok" && row.look ? "look" : row.status;
  if (row.preset && row.preset !== "standard") row.method += ` (${row.preset})`;
  return row;
});

/** What stands for several rows: the worst state and detail lost, the sum of seconds, and otherwise medians. */
function summary(rows) {
  if (rows.length === 1) return rows[0];
  const distinct = (name, among = rows) => [...new Set(among.map((row) => row[name]).filter(Boolean))];
  const done = rows.filter((row) => row.status === "ok");
  const state = Object.keys(STATES).find((each) => rows.some((row) => row.state === each));
  const [messages, looks] = [distinct("message", done), distinct("look", [...rows.filter((row) => row.state === state), ...rows])];
  const result = {
    state,
    share: rows.filter((row) => row.state === state).length / rows.length,
    method: distinct("method", done.length ? done : rows).join(", "),
    noise: distinct("noise").join(", "),
    // What holds for every file; the rest is in the files' own rows.
    message: (messages[0] ?? "").split("; ").filter((note) => done.every((row) => row.message.includes(note))).join("; "),
    look: sentence([looks[0], looks.length > 1 && `and ${counted(looks.length - 1, "other reason")}`], "; "),
  };
  for (const name of Object.keys(FIGURES)) {
    const values = rows.map((row) => row[name]).filter((value) => !Number.isNaN(value)).sort((a, b) => a - b || 0);
    result[name] = values.at(name === "detail_lost" ? -1 : values.length >> 1) ?? NaN;
    if (name === "seconds" && values.length) result[name] = values.reduce((sum, value) => sum + value);
  }
  return result;
}

const ENTRIES = RUN.entries.map(([name, places], index) => {
  const rows = places.map((at) => ROWS[at]), source = document.getElementById(`pictures-${index}`);
  const entry = { ...summary(rows), index, name, rows, source };
  for (const row of rows) row.entry = entry;
  return entry;
});

const picturesOf = (entry) => (entry.pictures ??= JSON.parse(entry.source.textContent));

/** Whether the page has a picture of an entry or, in a series, of one of its rows. */
function isPictured(entry, row) {
  const [view] = entry.source ? picturesOf(entry).views : [];
  if (!view || !row || entry.rows.length === 1) return Boolean(view);
  return (entry.pictured ??= new Set(view.frames.map((frame) => frame.row))).has(row.index);
}

const baseName = (name) => name.split(/[/\\](?!x[0-9a-f]{2})/).at(-1);

function badge({ state, share, rows }) {
  const some = share < 1 && Math.round(share * rows.length);
  const text = some ? `${some} ${some > 1 ? STATES[state].replace("needs", "need") : STATES[state]}` : STATES[state];
  return html("span", { class: `badge ${state}` }, text);
}

/** The reason to look, and then the notes that neither it nor the text `said` holds. */
function remarks({ look, message }, said = "") {
  const rest = sentence(message.split("; ").filter((note) => !look.includes(note) && !said.includes(note)), "; ");
  return [look && html("strong", {}, look), look && rest && "; ", rest];
}
