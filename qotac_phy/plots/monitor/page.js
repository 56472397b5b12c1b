// Ask the server for the link's state a few times a second, and draw it.
// Text from the server goes only into `textContent`, and never into HTML or into Plotly.
"use strict";

const REFRESH_MS = 400;
const HISTORY_S = 60;
const [BLUE, ORANGE, BLACK, BAND] = ["#0072b2", "#d55e00", "#1b2430", "rgba(0, 114, 178, 0.18)"];
const byId = (id) => document.getElementById(id);
let nmseHistory = [];
let lastCount = 0;

function element(tag, text, className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

const bursts = (count) => `${count} ${count === 1 ? "burst" : "bursts"}`;

function fixed(value, decimals) {
  if (value == null) return "–";
  const text = value.toFixed(decimals);
  return Number(text) === 0 ? text.replace("-", "") : text.replace("-", "−");
}

function draw(chart, traces, xTitle, yTitle, xOptions = {}, yOptions = {}) {
  const size = 0.85 * parseFloat(getComputedStyle(document.documentElement).fontSize);
  const axis = (text) => ({
    title: { text, standoff: 6 }, automargin: true, zeroline: false, gridcolor: "#e6eaef",
  });
  const layout = {
    width: chart.clientWidth,
    height: chart.clientHeight,
    margin: { l: 3.5 * size, r: size, t: 2 * size, b: 3 * size },
    font: { size, color: BLACK, family: "system-ui, sans-serif" },
    showlegend: true,
    legend: { orientation: "h", x: 1, xanchor: "right", y: 1, yanchor: "bottom", traceorder: "normal" },
    xaxis: { ...axis(xTitle), ...xOptions },
    yaxis: { ...axis(yTitle), ...yOptions },
  };
  Plotly.react(chart, traces, layout, { staticPlot: true });
}

const line = (name, x, y, color, more = {}) => ({
  name, x, y, mode: "lines", line: { color, width: 1.5 }, showlegend: Boolean(name), ...more,
});
const dots = (name, x, y, color, symbol = "circle") => ({
  name, x, y, mode: "markers", marker: { color, symbol, size: 6 },
});

// Show the newest row in large digits. Its interval is rounded outwards.
function showLatest(section, output) {
  const [value, low, high, truth] = ["value", "low", "high", "truth"].map((key) => output[key]?.at(-1));
  const hasInterval = low != null && high != null;
  const scale = hasInterval && high > low ? high - low : Math.abs(value) / 1e4 || 1;
  const whole = output.value.every(Number.isInteger);
  const decimals = whole ? 0 : Math.min(Math.max(1 - Math.floor(Math.log10(scale)), 0), 12);
  const outwards = (round, x) => fixed(round(x * 10 ** decimals) / 10 ** decimals, decimals);
  const ofRows = output.axis === "row";
  const flagged = output.flagged.at(-1);
  const notes = [
    ofRows && hasInterval && `interval ${outwards(Math.floor, low)} to ${outwards(Math.ceil, high)}`,
    ofRows && truth != null && `true ${fixed(truth, decimals)}`,
    !ofRows && "the latest row",
    flagged && "flagged",
  ];
  section.querySelector("h2").textContent = output.name;
  section.querySelector("b").textContent = ofRows ? fixed(value, decimals) : "";
  section.querySelector("b").className = flagged ? "flagged" : "";
  section.querySelector("span").textContent = notes.filter(Boolean).join(", ");
}

function showOutput(section, output) {
  showLatest(section, output);
  const { x, value, low, high, truth, flagged } = output;
  const traces = [];
  if (low?.some((end) => end != null)) {
    const edge = { line: { width: 0, shape: "hvh" } };
    traces.push(line("", x, low, BAND, edge));
    traces.push(line("interval", x, high, BAND, { ...edge, fill: "tonexty", fillcolor: BAND }));
  }
  traces.push(dots("over the air", x, value, BLUE));
  if (truth) traces.push(line("true", x, truth, BLACK, { line: { color: BLACK, width: 1 } }));
  if (flagged.includes(1)) {
    traces.push(dots("flagged", x, value.map((y, i) => (flagged[i] ? y : null)), ORANGE, "x"));
  }
  draw(section.querySelector(".chart"), traces, output.axis, "", { tickformat: "d", nticks: 5 });
}

function showSpectrum(spectrum) {
  // Round the limits to 10 dB, so that the axis does not move with every update.
  const levels = spectrum?.dbfs.filter((level) => level != null) ?? [];
  const [low, high] = levels.length ? [Math.min(...levels), Math.max(...levels)] : [-100, -10];
  const range = [10 * Math.floor(low / 10), 10 * Math.ceil(high / 10 + 0.2)];
  const traces = spectrum ? [line("", spectrum.khz, spectrum.dbfs, BLUE)] : [];
  draw(byId("spectrum"), traces, "offset from the centre (kHz)", "dBFS per bin", {}, { range });
}

function showChecks(checks, hasChecks) {
  byId("no-checks").hidden = hasChecks;
  byId("checks").hidden = !hasChecks;
  if (!hasChecks) return;
  const reach = Math.ceil(Math.max(1, ...(checks?.known.flat().map(Math.abs) ?? [])) + 0.2);
  const traces = (checks?.known ?? []).map((known, i) =>
    dots("fg"[i], known, checks.output[i], [BLUE, ORANGE][i], ["circle", "diamond-open"][i]));
  traces.unshift(line("no error", [-reach, reach], [-reach, reach], "#9aa5b1"));
  draw(byId("checks"), traces, "known sum", "combiner output");
}

function showNmse(state) {
  const now = performance.now() / 1000;
  const fresh = state.received !== lastCount;
  lastCount = state.received;
  nmseHistory = nmseHistory.filter((point) => now - point.time < HISTORY_S);
  if (fresh && state.seconds_without_rows < HISTORY_S) {
    const time = now - state.seconds_without_rows;
    nmseHistory.push({ time, predicted: state.predicted_db, measured: state.measured_db });
  }
  const ago = nmseHistory.map((point) => point.time - now);
  const [predicted, measured] = ["predicted", "measured"].map((key) => nmseHistory.map((point) => point[key]));
  // Without markers, the first burst would not be visible.
  const traces = [line("predicted", ago, predicted, BLACK, { mode: "lines+markers", marker: { size: 4 } })];
  if (state.measured_db != null) traces.push(dots("measured", ago, measured, BLUE));
  const lowest = Math.min(-5, ...predicted, ...measured);
  const range = [10 * Math.floor(lowest / 10 - 0.2), Math.max(0, ...measured)];
  draw(byId("nmse"), traces, "time (s)", "NMSE (dB)", { range: [1.03 * Math.min(-10, ...ago), 0.3] }, { range });
}

function showDevices(state) {
  const cfo = state.common_cfo_hz;
  byId("common-cfo").textContent = cfo == null ? "" : `relative to a common CFO of ${fixed(cfo, 0)} Hz`;
  byId("devices").replaceChildren(...state.devices.map((device, k) => {
    const row = document.createElement("tr");
    row.append(
      element("td", k),
      element("td", device.state, ["locked", "heard"].includes(device.state) ? "good" : "bad"),
      element("td", fixed(device.snr_db, 1)),
      element("td", fixed(device.delay_samples, 2)),
      element("td", fixed(device.offset_hz, 0)),
    );
    return row;
  }));
}

function showFlags(flags) {
  const items = flags.map((flag) => {
    const item = document.createElement("li");
    item.append(
      element("b", flag.code, flag.seconds_ago < 5 ? "bad" : "old"),
      element("small", ` in ${bursts(flag.count)}, last ${fixed(flag.seconds_ago, 0)} s ago`),
      element("div", flag.message),
      element("div", flag.advice && `Advice: ${flag.advice}`),
    );
    return item;
  });
  byId("flags").replaceChildren(...(items.length ? items : [element("li", "No burst has been flagged.", "old")]));
}

function showStatus(text, good = false) {
  Object.assign(byId("status"), { textContent: text, className: good ? "good" : "" });
}

function show(state) {
  const quiet = state.seconds_without_rows;
  if (quiet == null) showStatus("Waiting for bursts");
  else if (quiet > 2) showStatus(`No rows for ${fixed(quiet, 0)} s`);
  else showStatus("Live", true);
  byId("title").textContent = state.title;
  byId("counts").textContent = `${bursts(state.received)} received, ${state.withheld} withheld`;
  showDevices(state);
  showFlags(state.flags);
  byId("output1").hidden = state.outputs.length < 2;
  state.outputs.forEach((output, i) => showOutput(byId(`output${i}`), output));
  showSpectrum(state.spectrum);
  showChecks(state.checks, state.has_checks);
  showNmse(state);
}

async function refresh() {
  let state = null;
  try {
    state = await (await fetch("state", { signal: AbortSignal.timeout(10000) })).json();
  } catch {
    showStatus("The run has ended, or cannot be reached");
  }
  setTimeout(refresh, REFRESH_MS);
  if (state) show(state);
}

refresh();
