"use strict";
// Draws one run's series on a shared time axis.
(() => {
  const WIDTH = 1080, LEFT = 56, RIGHT = 14, HEIGHT = 84, GAP = 30;
  const MOS_PANEL = { key: "mos", title: "MOS of each second, with freezes as bars", low: 1, high: 5 };
  const PANELS = [
    { key: "throughput", title: "Throughput (kbit/s), with the link's limit dashed" },
    { key: "rung", title: "Video bit rate chosen (kbit/s), with the link's limit dashed" },
    { key: "buffer", title: "Buffer level (s)" },
    { key: "loss", title: "Video loss in RTCP reports (%)", dots: true },
    { key: "jitter", title: "Video jitter in RTCP reports (ms)", dots: true },
    { key: "rtt", title: "Round trip from RTCP reports (ms)", dots: true },
  ];

  function add(parent, name, attributes, text) {
    const node = document.createElementNS("http://www.w3.org/2000/svg", name);
    for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, value);
    if (text !== undefined) node.textContent = text;
    return parent.appendChild(node);
  }

  function roundUp(value, steps = [1, 1.5, 2, 3, 4, 5, 6, 8, 10]) {
    const power = 10 ** Math.floor(Math.log10(value));
    return steps.find((step) => step * power >= value) * power;
  }

  function drawPanel(svg, run, panel, top, x) {
    const points = panel.points;
    const limits = ["throughput", "rung"].includes(panel.key) ? run.capacity : [];
    const low = panel.low ?? 0;
    const high = panel.high ?? roundUp(Math.max(1, ...points.map((p) => p[1]), ...limits.map((l) => l[2])));
    const y = (value) => top + HEIGHT * (1 - (value - low) / (high - low));
    const bar = (from, to, upper, height, fill) =>
      add(svg, "rect", { x: x(from), y: upper, width: Math.max(1, x(Math.min(to, run.duration)) - x(from)), height, fill });
    for (const [from, to] of run.impaired) bar(from, to, top, HEIGHT, "#ececec");
    add(svg, "text", { x: LEFT, y: top - 7, "font-weight": 600 }, panel.title);
    for (const level of [low, (low + high) / 2, high]) {
      add(svg, "line", { x1: LEFT, x2: WIDTH - RIGHT, y1: y(level), y2: y(level), stroke: level === low ? "#555" : "#d5d5d5" });
      add(svg, "text", { x: LEFT - 6, y: y(level) + 4, "text-anchor": "end" }, +level.toPrecision(6));
    }
    if (panel.key === "mos") for (const [from, to] of run.freezes) bar(from, to, top + HEIGHT - 6, 6, "#d55e00");
    const path = points.map((p) => `${x(p[0]).toFixed(1)},${y(p[1]).toFixed(1)}`).join(" ");
    add(svg, "polyline", { points: path, fill: "none", stroke: "#0072b2", "stroke-width": 1.6 });
    for (const [from, to, level] of limits) {
      add(svg, "line", { x1: x(from), x2: x(to), y1: y(level), y2: y(level), stroke: "#000", "stroke-dasharray": "5 3" });
    }
    for (const [time, value] of panel.dots ? points : []) {
      add(add(svg, "circle", { cx: x(time), cy: y(value), r: 3, fill: "#0072b2" }), "title", {}, `${value} at ${time} s`);
    }
  }

  function draw(viewer, run) {
    const withPoints = (panel) => ({ ...panel, points: run[panel.key] });
    const models = Object.entries(run.models).map(([title, points]) => ({ title, points, dots: points.length < 4 }));
    const panels = [withPoints(MOS_PANEL), ...models, ...PANELS.map(withPoints)].filter((panel) => panel.points.length);
    const bottom = panels.length * (HEIGHT + GAP);
    const chart = viewer.querySelector(".chart");
    chart.replaceChildren();
    const svg = add(chart, "svg", { viewBox: `0 0 ${WIDTH} ${bottom + 40}`, role: "img", "aria-label": run.label });
    const x = (time) => LEFT + ((WIDTH - LEFT - RIGHT) * time) / run.duration;
    for (const [index, panel] of panels.entries()) drawPanel(svg, run, panel, GAP + index * (HEIGHT + GAP), x);
    const step = roundUp(run.duration / 10, [1, 2, 5, 10]);
    for (let time = 0; time <= run.duration; time += step) {
      add(svg, "text", { x: x(time), y: bottom + 17, "text-anchor": "middle" }, +time.toPrecision(6));
    }
    add(svg, "text", { x: (LEFT + WIDTH) / 2, y: bottom + 36, "text-anchor": "middle" }, "Time (s)");
    const late = Object.entries(run.late).slice(0, 8).map(([role, ms]) => `${role} ${ms.toFixed(1)} ms`).join(", ");
    viewer.querySelector(".about").textContent = [`runs/${run.run}`, late && `latest timers: ${late}`, ...run.problems]
      .filter(Boolean)
      .join(" · ");
  }

  for (const viewer of document.querySelectorAll(".viewer")) {
    const runs = JSON.parse(viewer.querySelector("script").textContent);
    const select = viewer.querySelector("select");
    select.append(...runs.map((run) => new Option(run.label)));
    const show = () => draw(viewer, runs[select.selectedIndex]);
    select.addEventListener("change", show);
    for (const button of viewer.querySelectorAll("button")) {
      button.addEventListener("click", () => {
        select.selectedIndex = (select.selectedIndex + Number(button.dataset.step) + runs.length) % runs.length;
        show();
      });
    }
    show();
  }
})();
