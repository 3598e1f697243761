// Draws each canvas with data-chart, in the depot's time and the page's colours.
const HOUR_S = 3600;
const STEPS_H = [1, 2, 3, 6, 12, 24, 48];
const percent = (fraction) => (fraction === null ? null : 100 * fraction);
const ofNew = (key) => (point, { newAh }) => (point[key] === null ? null : percent(point[key] / newAh));
const band = (low, high, colour) => [
  { label: "Lowest", y: low, colour, edge: true },
  { label: "Highest", y: high, colour, edge: true, fill: "-1" },
];
const CHARTS = {
  soc: { unit: "%", range: { min: 0, max: 100 }, series: [
    { label: "Estimated", y: (p) => percent(p.soc), colour: "accent" },
    { label: "BMS", y: (p) => percent(p.bms_soc), colour: "discharge", borderDash: [5, 3] },
    ...band((p) => percent(p.soc_low), (p) => percent(p.soc_high), "accent"),
  ] },
  power: { unit: "kW", range: { min: 0 }, series: [
    { label: "Out", y: (p) => p.discharge_limit_w / 1000, colour: "discharge" },
    { label: "In", y: (p) => p.charge_limit_w / 1000, colour: "accent" },
  ] },
  health: { unit: "%", range: { suggestedMax: 100 }, series: [
    { label: "Health", y: ofNew("capacity_ah"), colour: "accent" },
    { label: "Warranty threshold", y: (_, { threshold }) => 100 * threshold, colour: "bad", borderDash: [5, 3] },
    ...band(ofNew("capacity_low_ah"), ofNew("capacity_high_ah"), "accent"),
  ] },
  imbalance: { unit: "%", range: { min: 0, suggestedMax: 3 }, empty: "Not seen yet. It is taken at a full charge, or near empty.", series: [
    { label: "Imbalance", y: ofNew("imbalance_ah"), colour: "rest" },
  ] },
  cells: { unit: "V", empty: "The vehicle does not report them.", series: [
    { label: "Lowest", y: (p) => p.cell_min_v, colour: "rest" },
    { label: "Highest", y: (p) => p.cell_max_v, colour: "discharge" },
  ] },
  resistance: { unit: "%", range: { suggestedMin: 90, suggestedMax: 120 }, empty: "Not seen yet. It is taken near 90 % charge and 25 °C.", series: [
    { label: "Resistance", y: (p) => percent(p.resistance_share), colour: "rest" },
  ] },
  trace: { unit: "V", legend: true, series: [{ label: "Lowest cell", y: (p) => p.volts, colour: "rest" }] },
};
const histories = new Map();

function colourOf(name, alpha = 1) {
  const probe = document.body.appendChild(document.createElement("i"));
  probe.style.color = `var(--${name})`;
  const [red, green, blue] = getComputedStyle(probe).color.match(/[\d.]+/g);
  probe.remove();
  return `rgba(${red}, ${green}, ${blue}, ${alpha})`;
}

function pointsOf({ dataset }) {
  if (dataset.trace) return JSON.parse(dataset.trace).map(([at, volts]) => ({ at, volts }));
  if (!histories.has(dataset.history)) histories.set(dataset.history, fetch(dataset.history).then((answer) => answer.json()));
  return histories.get(dataset.history);
}

// Places the ticks on the depot's whole hours or midnights. Longer spans get evenly spaced dates.
function timeTicks(first, last, most, format) {
  const stepH = STEPS_H.find((hours) => (last - first) / HOUR_S / hours <= most);
  if (!stepH) {
    const date = format(last - first > 300 * 24 * HOUR_S ? { month: "short", year: "numeric" } : { day: "numeric", month: "short" });
    return Array.from({ length: most }, (_, n) => first + ((last - first) * (n + 0.5)) / most).map((value) => ({ value, text: date(value) }));
  }
  const [clock, day] = [format({ hour: "2-digit", minute: "2-digit" }), format({ weekday: "short", day: "numeric" })];
  const ticks = [];
  for (let value = Math.ceil(first / 900) * 900; value <= last; value += 900) {
    const [hour, minute] = clock(value).split(":").map(Number);
    if (!minute && hour % Math.min(stepH, 24) === 0) ticks.push({ value, text: hour ? clock(value) : day(value) });
  }
  return ticks.filter((_, n) => stepH <= 24 || n % 2 === 0);
}

async function draw(canvas) {
  const { unit, range, series, legend, empty = "No readings in this time." } = CHARTS[canvas.dataset.chart];
  const points = (await pointsOf(canvas)).map((point) => ({ at: (point.day + 0.5) * 24 * HOUR_S, ...point }));
  if (!points.some((point) => series[0].y(point, canvas.dataset) !== null)) {
    return canvas.replaceWith(Object.assign(document.createElement("p"), { className: "quiet", textContent: empty }));
  }
  const format = (options) => {
    const formatter = new Intl.DateTimeFormat("en-GB", { timeZone: canvas.dataset.zone, hourCycle: "h23", ...options });
    return (seconds) => formatter.format(1000 * seconds);
  };
  const [first, last] = [points[0].at, Math.max(points.at(-1).at, points[0].at + HOUR_S)];
  const ticks = timeTicks(first, last, document.documentElement.style.colorScheme ? 3 : canvas.parentElement.clientWidth < 420 ? 4 : 7, format);
  const spaced = unit === "%" ? unit : ` ${unit}`;
  const grid = { color: colourOf("line") };
  Chart.defaults.color = colourOf("quiet");
  Chart.defaults.font.family = getComputedStyle(document.body).fontFamily;
  Chart.getChart(canvas)?.destroy();
  new Chart(canvas, {
    type: "line",
    data: { datasets: series.map(({ y, colour, edge, ...more }) => ({
      data: points.map((point) => ({ x: point.at, y: y(point, canvas.dataset) })),
      borderColor: colourOf(colour), backgroundColor: colourOf(colour, edge ? 0.18 : 1),
      borderWidth: edge ? 0 : 2, pointRadius: points.length < 3 && !edge ? 3 : 0, spanGaps: true, ...more,
    })) },
    options: {
      animation: false, maintainAspectRatio: false, interaction: { mode: "index", intersect: false },
      scales: {
        x: { type: "linear", min: first, max: last, grid, afterBuildTicks: (axis) => (axis.ticks = ticks.map(({ value }) => ({ value }))),
          ticks: { maxRotation: 0, autoSkipPadding: 12, callback: (value) => ticks.find((tick) => tick.value === value)?.text } },
        y: { ...range, grid, ticks: { maxTicksLimit: 6, callback: (value) => `${Number(value.toPrecision(4))}${spaced}` } },
      },
      plugins: {
        legend: { display: legend ?? series.filter((one) => !one.edge).length > 1, align: "end",
          labels: { boxWidth: 14, boxHeight: 2, filter: (item) => !series[item.datasetIndex].edge } },
        tooltip: { callbacks: {
          title: ([item]) => format({ dateStyle: "medium", timeStyle: "short" })(item.parsed.x),
          label: (item) => `${item.dataset.label}: ${item.parsed.y?.toPrecision(4) ?? "–"}${spaced}`,
        } },
      },
    },
  });
}

const drawAll = () => document.querySelectorAll("canvas[data-chart]").forEach(draw);
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", drawAll);
for (const [event, scheme] of [["beforeprint", "light"], ["afterprint", ""]]) {
  addEventListener(event, () => {
    document.documentElement.style.colorScheme = scheme;
    drawAll();
  });
}
matchMedia("print").addEventListener("change", () => Object.values(Chart.instances).forEach((chart) => chart.resize()));
drawAll();
