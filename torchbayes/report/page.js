// Makes the report interactive. Users' text only ever reaches the page through textContent.
"use strict";
const data = JSON.parse(document.getElementById("data").textContent);
const canvas = document.getElementById("map");
const state = { level: 0, cluster: 0, isPicked: false, point: -1 };
const MARGIN = 16;
const FULL_BAR = 3; // standard deviations

function element(tag, text, className) {
  const node = document.createElement(tag);
  if (text !== undefined) node.textContent = text;
  if (className) node.className = className;
  return node;
}

function place(point) {
  return [
    MARGIN + data.points.x[point] * (canvas.width - 2 * MARGIN),
    MARGIN + (1 - data.points.y[point]) * (canvas.height - 2 * MARGIN),
  ];
}

function drawMap() {
  if (!canvas) return; // the page holds no rows
  const context = canvas.getContext("2d");
  const level = data.levels[state.level];
  const radius = Math.min(7, Math.max(2.5, 140 / Math.sqrt(level.labels.length)));
  context.clearRect(0, 0, canvas.width, canvas.height);
  context.lineWidth = 2;
  level.labels.forEach((cluster, point) => {
    const isDimmed = state.isPicked && cluster !== state.cluster;
    context.globalAlpha = isDimmed ? 0.12 : 0.8;
    context.fillStyle = context.strokeStyle = level.clusters[cluster].colour;
    context.beginPath();
    context.arc(...place(point), radius, 0, 2 * Math.PI);
    if (data.points.isOutlier[point]) context.stroke();
    else context.fill();
  });
  if (state.point >= 0) {
    context.globalAlpha = 1;
    context.strokeStyle = "black";
    context.beginPath();
    context.arc(...place(state.point), radius + 4, 0, 2 * Math.PI);
    context.stroke();
  }
}

function showPoint(point) {
  const level = data.levels[state.level];
  state.point = point;
  const name = level.clusters[level.labels[point]].name;
  const cells = data.points.cells[point].map((cell, i) => `${data.points.columns[i]}: ${cell}`);
  const head = `Row ${data.points.rows[point].toLocaleString("en-US")}, ${name}`;
  document.getElementById("hovered").textContent = [head, ...cells].join(" · ");
  drawMap();
}

function effectBar(effect) {
  const bar = element("div", undefined, "bar");
  const fill = bar.appendChild(element("span"));
  fill.style.width = `${(50 * Math.min(Math.abs(effect), FULL_BAR)) / FULL_BAR}%`;
  fill.style[effect > 0 ? "left" : "right"] = "50%";
  fill.style.background = effect > 0 ? "var(--high)" : "var(--low)";
  return bar;
}

function showColumns() {
  const cluster = data.levels[state.level].clusters[state.cluster];
  const body = document.querySelector("#columns tbody");
  if (!body) return;
  document.getElementById("picked").textContent = cluster.name;
  body.replaceChildren();
  for (const [name, own, rest, effect] of cluster.columns) {
    const row = body.insertRow();
    row.append(element("td", name), element("td", own, "number"), element("td", rest, "number"));
    row.insertCell().append(effectBar(effect));
  }
}

function pickCluster(cluster, isPicked) {
  Object.assign(state, { cluster, isPicked });
  document.querySelectorAll("#pick button").forEach((button, index) => {
    button.setAttribute("aria-pressed", isPicked && index === cluster);
  });
  showColumns();
  drawMap();
}

function showLevel(level) {
  state.level = level;
  document.querySelectorAll("[data-level]").forEach((node) => {
    node.hidden = Number(node.dataset.level) !== level;
  });
  document.querySelectorAll("#levels button").forEach((button, index) => {
    button.setAttribute("aria-pressed", index === level);
  });
  const buttons = data.levels[level].clusters.map((cluster, index) => {
    const button = element("button", cluster.name);
    const dot = element("span", undefined, "dot");
    dot.style.background = cluster.colour;
    button.prepend(dot);
    button.onclick = () => pickCluster(index, !(state.isPicked && state.cluster === index));
    return button;
  });
  document.getElementById("pick")?.replaceChildren(...buttons);
  pickCluster(0, false);
}

function sortRows(header) {
  const isAscending = header.getAttribute("aria-sort") !== "ascending";
  const body = header.closest("table").tBodies[0];
  const key = (row) => row.cells[header.cellIndex].dataset.value ?? row.cells[header.cellIndex].textContent;
  const compare = (a, b) => (header.classList.contains("number") ? a - b || 0 : a.localeCompare(b));
  const rows = [...body.rows].sort((a, b) => compare(key(a), key(b)) * (isAscending ? 1 : -1));
  for (const other of header.parentNode.cells) other.removeAttribute("aria-sort");
  header.setAttribute("aria-sort", isAscending ? "ascending" : "descending");
  body.append(...rows);
}

function pointAtRow(event) {
  const scale = canvas.width / canvas.clientWidth;
  const distances = data.points.x.map((_, point) => {
    const [x, y] = place(point);
    return Math.hypot(x - event.offsetX * scale, y - event.offsetY * scale);
  });
  showPoint(distances.indexOf(Math.min(...distances)));
}

function stepThroughRows(event) {
  const step = { ArrowRight: 1, ArrowDown: 1, ArrowLeft: -1, ArrowUp: -1 }[event.key];
  if (!step) return;
  event.preventDefault();
  showPoint((Math.max(state.point + step, -1) + data.points.x.length) % data.points.x.length);
}

canvas?.addEventListener("mousemove", pointAtRow);
canvas?.addEventListener("keydown", stepThroughRows);
document.querySelectorAll("#levels button").forEach((button, level) => {
  button.onclick = () => showLevel(level);
});
document.querySelectorAll("#outliers th button").forEach((button) => {
  button.onclick = () => sortRows(button.parentNode);
});
showLevel(0);
