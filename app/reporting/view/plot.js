// Plotly, loaded when the first chart needs it and dressed in the page's theme.
// Plotly reads tags in its labels, so other people's words go in `legend()`, or through `plotText`.

import { momentOf } from "./address.js";
import { fill, h } from "./dom.js";
import { failure } from "./states.js";
import { colour } from "./theme.js";

const CONFIG = { displayModeBar: false, doubleClick: false, showTips: false, showAxisDragHandles: false };
export const scrollsByTouch = matchMedia("(pointer: coarse)").matches;
let arriving;

export function loadPlotly() {
  if (window.Plotly) return Promise.resolve(window.Plotly);
  arriving ??= new Promise((resolve, reject) => {
    const onerror = () => {
      arriving = undefined;
      reject(new Error("The chart library did not load. Check that the server is running."));
    };
    const src = document.querySelector("meta[name=plotly]").content;
    document.head.append(h("script", { src, onload: () => resolve(window.Plotly), onerror }));
  });
  return arriving;
}

/** Plotly would shift a number or a Date into the reader's zone, and leaves text alone. */
export function plotTime(at) {
  return new Date(at).toISOString().slice(0, -1);
}

export function plotText(text) {
  return text.slice(0, 60).replace(/[&<>%]/g, (character) => `&#${character.charCodeAt(0)};`);
}

export function axis(options = {}) {
  return { gridcolor: colour("grid"), linecolor: colour("border"), zeroline: false, fixedrange: true, ...options };
}

export function valueAxis(options = {}) {
  return axis({ side: "right", automargin: true, ticklabelstandoff: 6, exponentformat: "none", nticks: 6, ...options });
}

export function timeAxis(span, options = {}) {
  const spike = { spikemode: "across", spikethickness: 1, spikedash: "solid", spikecolor: colour("faint") };
  const range = span && [span.start, span.end].map(plotTime);
  return axis({ type: "date", range, showgrid: false, showline: true, hoverformat: "%Y-%m-%d %H:%M UTC", ...spike, ...options });
}

export function line(x, y, token, options = {}) {
  return { type: "scatter", mode: "lines", x, y, name: "", line: { color: colour(token), width: 1.75 }, ...options };
}

export function candlesticks(x, { open, high, low, close }) {
  const style = (token) => ({ line: { color: colour(token), width: 1 }, fillcolor: colour(token) });
  return { type: "candlestick", x, open, high, low, close, name: "", increasing: style("up"), decreasing: style("down") };
}

/** `draw` takes a function that returns `{traces, layout}`, and calls it again when the theme changes. */
export function plot({ label, size, signal, onPoint, onZoom }) {
  const canvas = h("div", { class: "canvas" });
  const element = h("div", { class: `plot ${size} waiting`, role: "img", "aria-label": label }, canvas);
  let figure;
  let drawnWidth;
  let latest = 0;

  async function draw(next = figure) {
    figure = next;
    const request = ++latest;
    const Plotly = await loadPlotly().catch(fail);
    if (!Plotly || !figure || signal.aborted || request !== latest) return;
    if (!canvas.parentNode) fill(element, canvas);
    const isFirst = !canvas.on;
    const { width, height } = canvas.getBoundingClientRect();
    if (!width) return; // not on the page yet: it is drawn when it gets a size
    const { traces, layout } = figure();
    drawnWidth = width;
    await Plotly.react(canvas, traces, { ...baseLayout(onZoom), width, height, ...layout }, CONFIG);
    element.classList.remove("waiting");
    if (isFirst) listen();
  }

  function fail(error, retry = () => draw()) {
    if (error.name !== "AbortError") fill(element, failure(error, retry)).classList.remove("waiting");
  }

  function listen() {
    if (onPoint) canvas.on("plotly_click", ({ points }) => onPoint(points[0]));
    if (!onZoom) return;
    canvas.addEventListener("dblclick", () => onZoom(null));
    canvas.on("plotly_relayout", (changes) => {
      const [start, end] = [0, 1].map((edge) => changes[`xaxis.range[${edge}]`]);
      if (start && end) onZoom({ start: fromPlotTime(start), end: fromPlotTime(end) });
    });
  }

  const observer = new ResizeObserver(([{ contentRect }]) => figure && contentRect.width !== drawnWidth && draw());
  observer.observe(element);
  addEventListener("themechange", () => draw(), { signal });
  signal.addEventListener("abort", () => {
    observer.disconnect();
    window.Plotly?.purge(canvas);
  });
  return { element, draw, fail };
}

function fromPlotTime(text) {
  return momentOf(text.replace(/ (\d\d)$/, " $1:00").replace(" ", "T"));
}

function baseLayout(zooms) {
  const family = getComputedStyle(document.body).fontFamily;
  return {
    margin: { l: 2, r: 64, t: 6, b: 38 },
    paper_bgcolor: "rgba(0, 0, 0, 0)",
    plot_bgcolor: "rgba(0, 0, 0, 0)",
    font: { family, size: 11, color: colour("muted") },
    hoverlabel: { bgcolor: colour("surface"), bordercolor: colour("border"), font: { family, size: 12, color: colour("text") } },
    hovermode: "x unified",
    showlegend: false,
    dragmode: zooms && !scrollsByTouch ? "zoom" : false,
  };
}
