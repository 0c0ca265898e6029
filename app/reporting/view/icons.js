// Line icons on a 16-unit grid.

const SVG = "http://www.w3.org/2000/svg";
const PATHS = {
  left: "M10 3.5 5.5 8l4.5 4.5",
  right: "M6 3.5 10.5 8 6 12.5",
  plus: "M8 3v10M3 8h10",
  minus: "M3 8h10",
  check: "m3 8.5 3.2 3L13 4.5",
  cross: "m4 4 8 8m0-8-8 8",
  warning: "M8 2.2 14.4 13.5H1.6ZM8 6.5v3.2m0 1.8v.1",
  fork: "M4.5 2v12m0-4c0-3.5 7-1.5 7-7.5M9.5 4l2-2 2 2",
  replay: "M2.8 6.5A5.4 5.4 0 1 1 3 10.2M2.5 2.8v3.8h3.8",
  edit: "m2.5 13.5.7-3.2 7.6-7.6 2.5 2.5-7.6 7.6Zm6.7-9.2 2.5 2.5",
  percent: "m3.5 12.5 9-9M4.8 3a1.8 1.8 0 1 0 .01 0m6.4 6.4a1.8 1.8 0 1 0 .01 0",
  download: "M8 2v8m-3.2-3L8 10.2 11.2 7M3 13.5h10",
  compare: "M2 11.5 6 7l3 2.5L14 3.5M2 14h12",
  theme: "M13.6 9.6A6 6 0 1 1 6.4 2.4a5.2 5.2 0 0 0 7.2 7.2Z",
  tape: "M4.2 5.2a2.8 2.8 0 1 0 0 5.6h7.6A2.8 2.8 0 1 0 9 8a2.8 2.8 0 0 0 2.8 2.8M4.2 5.2a2.8 2.8 0 1 1 0 5.6",
};

export function icon(name) {
  const svg = document.createElementNS(SVG, "svg");
  const path = document.createElementNS(SVG, "path");
  svg.setAttribute("viewBox", "0 0 16 16");
  svg.setAttribute("class", "icon");
  svg.setAttribute("aria-hidden", "true");
  path.setAttribute("d", PATHS[name]);
  svg.append(path);
  return svg;
}
