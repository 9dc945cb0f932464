// Unpacks plotly.js and the figures from this file, and draws them.
"use strict";

const PAPER = { width: 680, gap: 10, height: 200 }; // as in the print rules of page.css
const FONT = { family: getComputedStyle(document.body).fontFamily, size: 12, color: "#1f2933" };
const CONFIG = {
  displaylogo: false,
  showTips: false,
  modeBarButtons: [["zoom2d", "pan2d", "autoScale2d", "toImage"]],
  toImageButtonOptions: { format: "svg" },
};
const plots = [...document.querySelectorAll(".plot")];
let printing = false;

function unpack(id) {
  const bytes = Uint8Array.from(atob(document.getElementById(id).textContent), (c) => c.charCodeAt(0));
  const stream = new Response(bytes).body.pipeThrough(new DecompressionStream("gzip"));
  return new Response(stream).text();
}

function styled(axis) {
  return {
    gridcolor: "#eceff2", linecolor: "#9aa5b1", showline: true, zeroline: false, automargin: true,
    exponentformat: "e", ...axis, title: { standoff: 6, font: { size: FONT.size }, ...axis.title },
  };
}

function sizeOf(plot) {
  if (!printing) return { width: plot.clientWidth, height: plot.clientHeight };
  const columns = Number(plot.closest(".charts").style.getPropertyValue("--columns"));
  const width = (PAPER.width - PAPER.gap * (columns - 1)) / columns;
  return { width: Math.floor(width), height: PAPER.height };
}

function fit(plot) {
  const size = sizeOf(plot);
  if (!size.width || (size.width === plot.layout.width && size.height === plot.layout.height)) return;
  for (const part of ["", "xaxis.title.", "yaxis.title."]) size[`${part}font.size`] = printing ? 9 : FONT.size;
  Plotly.relayout(plot, size);
}

function draw(plot, { data, layout }) {
  const { width, height } = sizeOf(plot);
  return Plotly.newPlot(plot, data, {
    width, height, font: { ...FONT }, showlegend: false, hovermode: "closest",
    hoverlabel: { namelength: 60, bgcolor: "#fff", font: { color: FONT.color } },
    margin: { l: 40, r: 8, t: 28, b: 34 }, // the toolbar has the top margin to itself
    modebar: { bgcolor: "rgba(0,0,0,0)", color: "#9aa5b1", activecolor: FONT.color },
    // On a touch screen a drag should scroll the page; the plot's toolbar turns zooming on.
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
    ...layout, xaxis: styled(layout.xaxis), yaxis: styled(layout.yaxis),
  }, CONFIG);
}

function connectLegend(panel) {
  const buttons = [...panel.querySelectorAll(".legend button")];
  const shown = (button) => button.getAttribute("aria-pressed") === "true";
  function show(wanted) {
    const hidden = new Set(buttons.filter((button) => !wanted(button)).map((button) => button.dataset.label));
    for (const button of buttons) button.setAttribute("aria-pressed", !hidden.has(button.dataset.label));
    for (const plot of panel.querySelectorAll(".plot")) {
      Plotly.restyle(plot, { visible: plot.data.map((series) => ![series.meta?.label, series.meta?.node].some((one) => hidden.has(one))) });
    }
  }
  for (const button of buttons) {
    button.onclick = () => show((other) => (other === button ? !shown(other) : shown(other)));
    button.ondblclick = () => {
      const alone = buttons.every((other) => other === button || !shown(other));
      show((other) => alone || other === button);
    };
  }
}

// A column of figures sorts with the greatest first, and what has no figure stays last.
function connectSorting(table) {
  const headings = [...table.tHead.rows[0].cells];
  headings.forEach((heading, column) => {
    heading.querySelector("button").onclick = () => {
      const before = heading.getAttribute("aria-sort");
      const rising = before ? before === "descending" : column < 2;
      for (const other of headings) other.removeAttribute("aria-sort");
      heading.setAttribute("aria-sort", rising ? "ascending" : "descending");
      const rows = [...table.tBodies[0].rows].sort((...pair) => {
        const [a, b] = pair.map((row) => row.cells[column].dataset.value ?? row.cells[column].textContent);
        if (!a || !b) return !a - !b;
        const order = column ? a - b || 0 : a.localeCompare(b, undefined, { numeric: true });
        return rising ? order : -order;
      });
      table.tBodies[0].append(...rows);
    };
  });
}

async function start() {
  document.querySelectorAll(".sortable").forEach(connectSorting);
  const [library, figures] = await Promise.all([unpack("library"), unpack("figures").then(JSON.parse)]);
  document.head.append(Object.assign(document.createElement("script"), { textContent: library }));
  document.body.classList.add("drawn");
  for (const plot of plots) await draw(plot, figures[plot.dataset.figure]);
  document.querySelectorAll(".panel").forEach(connectLegend);
  addEventListener("resize", () => plots.forEach(fit));
  addEventListener("beforeprint", () => { printing = true; plots.forEach(fit); });
  addEventListener("afterprint", () => { printing = false; plots.forEach(fit); });
  document.body.dataset.ready = "true";
}

start();
