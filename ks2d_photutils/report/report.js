"use strict";
// Text from the data only ever becomes text nodes, through html() and svg().

const $ = (id) => document.getElementById(id);
const D = JSON.parse($("content").textContent);
const PAGE_ROWS = 500, STAMP = 200, MOST_LABELS = 60;

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) node.addEventListener(name.slice(2), value);
    else node.setAttribute(name, value);
  }
  node.append(...children.flat(2).filter((child) => child !== null && child !== undefined));
  return node;
}
const html = (tag, attributes = {}, ...children) =>
  filled(document.createElement(tag), attributes, children);
const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
const png = (data) => `data:image/png;base64,${data}`;
const plural = (n, noun) => `${n} ${noun}${n === 1 ? "" : "s"}`;

const rowsOf = (columns, keep = () => true) => columns.id.values.flatMap((id, k) =>
  (keep(id) ? [Object.fromEntries(Object.entries(columns).map(([name, { values }]) => [name, values[k]]))] : []));
const rows = rowsOf(D.columns);
const rowOf = new Map(rows.map((row) => [row.id, row]));
const blendOf = new Map(D.blends.flatMap((blend) => blend.ids.map((id) => [id, blend])));
const placed = rows.filter((row) => row.x_centroid !== null && row.y_centroid !== null);
const placeOf = (row) => D.marks[row.id] ?? [row.x_centroid, row.y_centroid, 0];
const excesses = D.verdict.faults.flatMap((fault) => fault.places).filter((p) => "counts" in p);
let selected = null, chosenExcess = null;

// Numbers

function rounded(value, digits) {
  const size = Math.abs(value);
  if (size && (size < 1e-3 || size >= 1e7)) return value.toExponential(Math.min(digits - 1, 2));
  return size >= 10 ** digits ? value.toFixed(0) : String(Number(value.toPrecision(digits)));
}

function shown(name, value) {
  if (value === null) return "";
  if (typeof value !== "number" || D.columns[name].whole) return String(value);
  if (/^(ra|dec)(_corr\w*)?$/.test(name)) return value.toFixed(6);
  if (/^[xy]_(centroid|phys|file)$|^hardness/.test(name)) return value.toFixed(2);
  if (name.startsWith("p_") && value < 1e-300) return "<1e-300";
  if (name === "significance") return value.toFixed(1);
  return rounded(value, /^p_|pvalue$/.test(name) ? 2 : name.endsWith("_err") ? 3 : 4);
}

function roundStep(most) {
  const decade = 10 ** Math.floor(Math.log10(most));
  return decade * [5, 2, 1].find((step) => step * decade <= most * 1.000001);
}

function colourScale(range) {
  if (!range) return [`−${D.sigmas}`, html("span", { class: "ramp signed" }), `+${D.sigmas} sigma, data − model`];
  const [low, high] = range.map((value) => rounded(Math.abs(value) < 1e-4 * range[1] ? 0 : value / D.grid.size ** 2, 2));
  const unit = `${D.grid.equivalent ? "equivalent " : ""}counts/pixel (asinh)`;
  return [low, html("span", { class: "ramp" }), `${high} ${unit}`];
}

// A bar of a round length, in a picture of so many screen pixels for each pixel of the data.
function ruler(zoom, x, y) {
  let [unit, each] = D.grid.arcsec ? [" arcsec", D.grid.arcsec] : [" pixels", D.grid.size];
  for (const larger of D.grid.arcsec ? [" arcmin", " deg"] : []) {
    if ((70 / zoom) * each >= 60) [unit, each] = [larger, each / 60];
  }
  const length = roundStep((70 / zoom) * each);
  return [
    svg("path", { class: "ruler", d: `M${x} ${y}h${(length / each) * zoom}` }),
    svg("text", { class: "label", x, y: y - 5 }, rounded(length, 1) + unit),
  ];
}

function compass(x, y) {
  return Object.entries(D.grid.north ? { N: D.grid.north, E: D.grid.east } : {}).map(([name, step]) => {
    const [dx, dy] = step.map((part) => part / Math.hypot(...step));
    return [
      svg("path", { class: "ruler", d: `M${x} ${y}l${20 * dx} ${-20 * dy}` }),
      svg("text", { class: "label", x: x + 29 * dx - 4, y: y - 29 * dy + 4 }, name),
    ];
  });
}

// The sky

const RADIAN = 180 / Math.PI;

function direction(ra, dec) {
  const across = Math.cos(dec / RADIAN);
  return [across * Math.cos(ra / RADIAN), across * Math.sin(ra / RADIAN), Math.sin(dec / RADIAN)];
}

function arcsecondsBetween(first, second) {
  const [a, b] = [first, second].map((place) => direction(...place));
  return 7200 * RADIAN * Math.asin(Math.hypot(...a.map((part, k) => part - b[k])) / 2);
}

// RA and Dec at a pixel, between the directions that are given on a mesh.
function skyAt(x, y) {
  const mesh = D.grid.sky, last = mesh.length - 1, [left, right, bottom, top] = D.field.extent;
  const u = (last * (x - left)) / (right - left), v = (last * (y - bottom)) / (top - bottom);
  const [i, j] = [u, v].map((at) => Math.min(Math.max(Math.floor(at), 0), last - 1));
  const along = (line, k) => line[i][k] + (u - i) * (line[i + 1][k] - line[i][k]);
  const [a, b, c] = [0, 1, 2].map((k) => along(mesh[j], k) + (v - j) * (along(mesh[j + 1], k) - along(mesh[j], k)));
  return [(Math.atan2(b, a) * RADIAN + 360) % 360, Math.atan2(c, Math.hypot(a, b)) * RADIAN];
}

function sexagesimal(value, decimals) {
  const steps = Math.round(Math.abs(value) * 3600 * 10 ** decimals), minute = 60 * 10 ** decimals;
  const whole = [steps / minute / 60, (steps / minute) % 60].map((part) => String(Math.floor(part)).padStart(2, "0"));
  return [...whole, ((steps % minute) / 10 ** decimals).toFixed(decimals).padStart(3 + decimals, "0")].join(":");
}
const skyText = ([ra, dec]) => `${sexagesimal(ra / 15, 2)} ${dec < 0 ? "-" : "+"}${sexagesimal(dec, 1)}`;
const skyOf = (row) => (row.ra == null ? null : [row.ra_corrected ?? row.ra, row.dec_corrected ?? row.dec]);

// Two numbers are degrees, and six are sexagesimal. Anything else is no position.
function typedPosition(text) {
  const words = text.replaceAll("\u2212", "-").split(/(?:deg|[\s,:hdms°'"])+/).filter(Boolean);
  if (![2, 6].includes(words.length) || words.some((word) => Number.isNaN(Number(word)))) return null;
  if (words.length === 2) return words.map(Number);
  const joined = (parts) => (parts[0].startsWith("-") ? -1 : 1) * parts.reduce((sum, part, k) => sum + Math.abs(part) / 60 ** k, 0);
  return [15 * joined(words.slice(0, 3)), joined(words.slice(3))];
}

// The field

const field = $("field"), view = { x: 0, y: 0, zoom: 1 };
const sky = svg("image", { preserveAspectRatio: "none" }), overlay = svg("g");
const [LEFT, RIGHT, BOTTOM, TOP] = D.field.extent;
const toScreen = (x, y) =>
  [field.clientWidth / 2 + (x - view.x) * view.zoom, field.clientHeight / 2 - (y - view.y) * view.zoom];
const wholeZoom = () =>
  0.98 * Math.min(field.clientWidth / (RIGHT - LEFT), field.clientHeight / (TOP - BOTTOM));

function pointedAt(event) {
  const box = field.getBoundingClientRect();
  return [
    view.x + (event.clientX - box.left - box.width / 2) / view.zoom,
    view.y - (event.clientY - box.top - box.height / 2) / view.zoom,
  ];
}

function markClass(row) {
  return `mark${row.flags ? " flagged" : ""}${row === selected ? " selected" : ""}`;
}

function drawField() {
  const width = field.clientWidth, height = field.clientHeight, [x, y] = toScreen(LEFT, TOP);
  const [x0, y0] = toScreen(0, 0), marks = [], labelled = [];
  const least = placed.length + excesses.length > 300 && view.zoom < 2 * wholeZoom() ? 3 : 5;
  filled(sky, { x, y, width: (RIGHT - LEFT) * view.zoom, height: (TOP - BOTTOM) * view.zoom }, []);
  const order = selected && placed.includes(selected) ? new Set([selected, ...placed]) : placed;
  for (const row of $("show-marks").checked ? order : []) {
    const [px, py, fwhm] = placeOf(row), cx = x0 + px * view.zoom, cy = y0 - py * view.zoom;
    const r = Math.max((fwhm * view.zoom) / 2, least);
    if (cx < -r || cy < -r || cx > width + r || cy > height + r) continue;
    marks.push(svg("circle", { class: markClass(row), cx, cy, r, "data-id": row.id }));
    const at = { x: cx + 0.75 * r + 1, y: cy - 0.75 * r - 1 };
    const isFree = () => labelled.every((old) => Math.abs(old.x - at.x) > 24 || Math.abs(old.y - at.y) > 12);
    if (labelled.length < MOST_LABELS && isFree()) labelled.push({ ...at, id: row.id });
  }
  for (const excess of $("show-marks").checked ? excesses : []) {
    const x = x0 + excess.x * view.zoom - least, y = y0 - excess.y * view.zoom - least;
    marks.unshift(svg("rect", { class: `mark excess${excess === chosenExcess ? " selected" : ""}`, x, y, width: 2 * least, height: 2 * least }));
  }
  const labels = labelled.map(({ x, y, id }) => svg("text", { class: "label", x, y }, id));
  overlay.replaceChildren();
  filled(overlay, {}, [marks, labels, ruler(view.zoom, 12, height - 12), compass(width - 42, height - 42)]);
}

function look(x, y, zoom) {
  Object.assign(view, { x, y, zoom });
  drawField();
}
const lookAtAll = () => look((LEFT + RIGHT) / 2, (BOTTOM + TOP) / 2, wholeZoom());

function lookAround(x, y, side) {
  look(x, y, Math.max(view.zoom, Math.min(field.clientWidth, field.clientHeight) / side));
}

function zoomBy(factor, [x, y] = [view.x, view.y]) {
  const zoom = Math.min(Math.max(view.zoom * factor, wholeZoom() / 2), Math.max(200, 4 * wholeZoom()));
  look(x + ((view.x - x) * view.zoom) / zoom, y + ((view.y - y) * view.zoom) / zoom, zoom);
}

function showLayer(name) {
  sky.setAttribute("href", png(D.field.layers[name].png));
  $("scale").replaceChildren(...colourScale(D.field.layers[name].range));
  for (const button of $("layers").children) button.setAttribute("aria-pressed", button.textContent === name);
}

function selectNearest([x, y]) {
  const gap = (row) => Math.hypot(placeOf(row)[0] - x, placeOf(row)[1] - y);
  const near = placed.filter((row) => gap(row) < Math.max(placeOf(row)[2] / 2, 12 / view.zoom));
  if (near.length) select(near.reduce((a, b) => (gap(b) < gap(a) ? b : a)));
}

function setUpField() {
  let grip = null, clicked = false;
  document.body.classList.toggle("long", RIGHT - LEFT > 3 * (TOP - BOTTOM));
  field.append(sky, overlay);
  for (const name of Object.keys(D.field.layers)) {
    $("layers").append(html("button", { onclick: () => showLayer(name) }, name));
  }
  field.onpointerdown = (event) => {
    grip = { at: pointedAt(event), x: event.clientX, y: event.clientY, moved: false };
    field.setPointerCapture(event.pointerId);
    clicked = true;
  };
  field.onpointermove = (event) => {
    const at = pointedAt(event), [x, y] = at.map((p, k) => (D.grid.origin[k] + D.grid.size * p).toFixed(1));
    $("cursor").textContent = `x ${x}, y ${y}` + (D.grid.sky ? ` \u00b7 ${skyText(skyAt(...at))}` : "");
    if (grip) grip.moved ||= Math.hypot(event.clientX - grip.x, event.clientY - grip.y) > 3;
    if (grip?.moved) look(view.x + grip.at[0] - at[0], view.y + grip.at[1] - at[1], view.zoom);
  };
  field.onpointerup = () => {
    if (grip && !grip.moved) selectNearest(grip.at);
    grip = null;
  };
  field.onpointercancel = () => (grip = null);
  field.onpointerleave = () => (clicked = false);
  field.addEventListener("wheel", (event) => {
    if (!clicked && !event.ctrlKey && !event.metaKey) return; // the page scrolls
    event.preventDefault();
    zoomBy(Math.exp(-event.deltaY / (event.deltaMode ? 12 : 400)), pointedAt(event));
  }, { passive: false });
  $("zoom-in").onclick = () => zoomBy(2);
  $("zoom-out").onclick = () => zoomBy(0.5);
  $("zoom-all").onclick = lookAtAll;
  $("show-marks").onchange = window.onresize = drawField;
  showLayer("Smoothed");
}

// The table

const sorting = { name: null, sign: 1 }, groupSizes = new Map();
const isText = (name) => D.columns[name].values.some((value) => typeof value === "string");
const textColumns = D.listed.filter(isText);
const explained = (name) => [D.columns[name].meaning, D.columns[name].unit].filter(Boolean).join("; in ");
const flagMeanings = (row) => row.flags.split(",").map((flag) => D.flags[flag]).join(". ");
let listed = rows, page = 0, drawn = new Map();

function compared(first, second) {
  const a = first[sorting.name], b = second[sorting.name];
  if (a === null || b === null) return (a === null) - (b === null);
  return sorting.sign * (typeof a === "string" ? a.localeCompare(b, "en", { numeric: true }) : a - b);
}

function showNearest(position) {
  const gap = (row) => arcsecondsBetween(skyOf(row), position);
  listed = rows.filter(skyOf).sort((a, b) => gap(a) - gap(b)).slice(0, 1);
  showPage(0);
  if (!listed.length) return;
  select(listed[0], true);
  $("count").textContent = `Nearest: source ${listed[0].id}, ${rounded(gap(listed[0]), 3)} arcsec away`;
}

function listRows() {
  const wanted = $("filter").value.trim().toLowerCase(), blended = $("only-blends").checked;
  const position = D.columns.ra && typedPosition(wanted), isId = rows.some((row) => String(row.id) === wanted);
  if (position) return showNearest(position);
  const matches = (row) =>
    isId ? String(row.id) === wanted : textColumns.some((name) => row[name]?.toLowerCase().includes(wanted));
  listed = rows.filter((row) => matches(row) && (!blended || groupSizes.get(row.group_id) > 1));
  if (sorting.name) listed.sort(compared);
  showPage(0);
  revealRow(selected);
}

function showPage(number) {
  const first = (page = number) * PAGE_ROWS, own = listed.slice(first, first + PAGE_ROWS);
  const cell = (row, name) => html("td", {
    ...(textColumns.includes(name) && { class: "text" }), ...(name === "flags" && { title: flagMeanings(row) }),
  }, shown(name, row[name]));
  drawn = new Map(own.map((row) => [row, html("tr", { onclick: () => select(row, true) }, D.listed.map((name) => cell(row, name)))]));
  $("sources").tBodies[0].replaceChildren(...drawn.values());
  drawn.get(selected)?.classList.add("selected");
  const paged = listed.length > PAGE_ROWS;
  $("count").textContent = (paged ? `${first + 1}–${first + own.length} of ` : "") + plural(listed.length, "source");
  Object.assign($("previous"), { hidden: !paged, disabled: !page });
  Object.assign($("next"), { hidden: !paged, disabled: first + own.length >= listed.length });
  $("scroller").scrollTop = 0;
}

function revealRow(row) {
  if (!listed.includes(row)) return;
  if (!drawn.has(row)) showPage(Math.floor(listed.indexOf(row) / PAGE_ROWS));
  const line = drawn.get(row), box = $("scroller"), head = $("sources").tHead.offsetHeight;
  const least = line.offsetTop + line.offsetHeight - box.clientHeight;
  line.classList.add("selected");
  box.scrollTop = Math.min(Math.max(box.scrollTop, least), line.offsetTop - head);
}

function setUpTable() {
  const head = $("sources").tHead.rows[0];
  for (const row of rows) groupSizes.set(row.group_id, (groupSizes.get(row.group_id) ?? 0) + 1);
  for (const name of D.listed) {
    const attributes = { title: explained(name), class: textColumns.includes(name) ? "text" : "" };
    const cell = head.appendChild(html("th", attributes, html("button", {}, name)));
    cell.onclick = () => {
      const first = /^(flux|significance)/.test(name) ? -1 : 1; // the brightest
      Object.assign(sorting, { name, sign: sorting.name === name ? -sorting.sign : first });
      for (const other of head.cells) other.removeAttribute("aria-sort");
      cell.setAttribute("aria-sort", sorting.sign > 0 ? "ascending" : "descending");
      listRows();
    };
  }
  $("filter").oninput = $("only-blends").onchange = listRows;
  $("previous").onclick = () => showPage(page - 1);
  $("next").onclick = () => showPage(page + 1);
  document.onkeydown = (event) => {
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key], row = listed[listed.indexOf(selected) + step];
    if (step) event.preventDefault();
    if (row) select(row, true);
  };
  listRows();
}

// Charts

function axis(values, logarithmic, from, to) {
  const usable = values.filter((value) => !logarithmic || value > 0).map(logarithmic ? Math.log10 : Number);
  let low = usable.reduce((a, b) => Math.min(a, b), Infinity), high = usable.reduce((a, b) => Math.max(a, b), -Infinity);
  if (!usable.length) low = high = 0;
  const margin = logarithmic ? Math.max(0.05 * (high - low), (1.1 - (high - low)) / 2) : 0.05 * (high - low) || 1;
  [low, high] = [low - margin, high + margin];
  const step = logarithmic ? Math.ceil((high - low) / 6) : roundStep((high - low) / 3), ticks = [];
  for (let k = Math.ceil(low / step); k * step <= high; k++) ticks.push(logarithmic ? 10 ** (k * step) : k * step);
  const share = (value) => ((logarithmic ? Math.log10(Math.max(value, 1e-300)) : value) - low) / (high - low);
  const at = (value) => from + (to - from) * Math.min(Math.max(share(value), 0), 1);
  return { at, ticks, holds: (value) => share(value) >= 0 && share(value) <= 1 };
}

// Points are {x, y, error}, perhaps with a row, their own low and high, or isLimit; a curve is a list of {x, y}.
function chart({ title, caption, xLabel, yLabel, points, curve = [], logX, logY, xNames, yRange }) {
  const ends = points.flatMap(({ y, error }) => [y - error, y + error, 0]);
  const xs = [...points, ...curve].map((point) => point.x);
  const x = axis(xNames ? [-0.4, xNames.length - 0.6] : xs, logX, 56, 334);
  const y = axis(yRange ?? [...ends, ...curve.map((point) => point.y)], logY, 184, 6);
  const text = (px, py, words, anchor = "middle", more = {}) =>
    svg("text", { x: px, y: py, "text-anchor": anchor, ...more }, words);
  const arrow = ({ x: px, y: py }) => svg("path", { class: "limit", d: `M${x.at(px) - 4} ${y.at(py)}h8m-4 0v10m-3 -4l3 4l3 -4` });
  const dot = ({ x: px, y: py, error, row, low = py - error, high = py + error }) => [
    svg("path", { class: "error", d: `M${x.at(px)} ${y.at(low)}V${y.at(high)}` }),
    !y.holds(py) ? null : svg("circle", {
      cx: x.at(px), cy: y.at(py), r: points.length > 60 ? 2 : 3, class: row ? "point source" : "point",
      ...(row && { "data-id": row.id, onclick: () => select(row, true) }),
    }, row && svg("title", {}, `Source ${row.id}`)),
  ];
  return html("figure", {}, html("b", {}, title), svg("svg", { width: 340, height: 220 },
    svg("rect", { class: "frame", x: 56, y: 6, width: 278, height: 178 }),
    (xNames ? [...xNames.keys()] : x.ticks).map((tick) => [
      svg("path", { class: "frame", d: `M${x.at(tick)} 184v-4` }),
      text(x.at(tick), 198, xNames ? xNames[tick] : rounded(tick, 4)),
    ]),
    y.ticks.map((tick) => [
      svg("path", { class: "frame", d: `M56 ${y.at(tick)}h4` }),
      text(52, y.at(tick) + 4, rounded(tick, 4).replace(".00e", "e"), "end"),
    ]),
    text(195, 214, xLabel), text(-95, 11, yLabel, "middle", { transform: "rotate(-90)" }),
    svg("polyline", { class: "curve", points: curve.filter((p) => y.holds(p.y)).map((p) => `${x.at(p.x)},${y.at(p.y)}`).join(" ") }),
    points.map((point) => (point.isLimit ? arrow(point) : dot(point))),
  ), html("figcaption", {}, caption));
}

function lightCurve(row) {
  if (!D.curves?.of[row.id]) return null;
  const [counts, errors, seconds] = D.curves.of[row.id], ks = D.curves.exposure / 1000, width = ks / counts.length;
  const sum = (values) => values.reduce((a, b) => a + b), mean = (1000 * sum(counts)) / sum(seconds);
  const steady = row.p_constant == null ? "" : ` The chance that a steady source varies so much is ${shown("p_constant", row.p_constant)}.`;
  return chart({
    title: "Light curve", xLabel: "Exposure so far (ks)", yLabel: "Net counts/ks",
    points: counts.map((n, k) => ({ x: (k + 0.5) * width, y: (1000 * n) / seconds[k], error: (1000 * errors[k]) / seconds[k] }))
      .filter((_, k) => seconds[k] > 100 * width),
    curve: [{ x: 0, y: mean }, { x: ks, y: mean }],
    caption: `Background and neighbours are subtracted, and gaps are closed.${steady}`,
  });
}

function longTermCurve(row) {
  if (!D.epochs) return null;
  const kind = ["energy_flux", "photon_flux", "rate", "flux"].find((name) => name in D.epochs);
  const own = rowsOf(D.epochs, (id) => id === row.id).filter((epoch) => epoch[kind] !== null);
  if (!own.length) return null;
  const dated = own.every((epoch) => epoch.mjd_start !== null) && new Set(own.map((epoch) => Math.floor(epoch.mjd_start))).size > 1;
  const first = dated ? Math.floor(Math.min(...own.map((epoch) => epoch.mjd_start))) : 0;
  const steady = row.p_constant_files == null ? "" : ` The chance that a steady source varies so much is ${shown("p_constant_files", row.p_constant_files)}.`;
  return chart({
    title: "From file to file", xLabel: dated ? `Days from MJD ${first}` : "File", yLabel: `${kind} (${D.epochs[kind].unit})`,
    points: own.map((epoch) => ({
      x: dated ? (epoch.mjd_start + epoch.mjd_stop) / 2 - first : epoch.file,
      ...(epoch.detected
        ? { y: epoch[kind], error: epoch[`${kind}_err`], low: epoch[`${kind}_lo`], high: epoch[`${kind}_hi`] }
        : { y: epoch[`${kind}_limit`], error: 0, isLimit: true }),
    })),
    caption: `Arrows are upper limits, where the source is under three sigmas.${steady}`,
  });
}

function bandFluxes(row) {
  const points = (D.bands?.names ?? [])
    .map((name, x) => ({ x, y: row[`flux_${name}`], error: row[`flux_${name}_err`] }))
    .filter((point) => point.y != null);
  return !points.length ? null : chart({
    title: "Colours", xLabel: "Band", yLabel: "Counts", xNames: D.bands.names, points,
    caption: `The bands are cut at ${D.bands.cuts_kev.join(" and ")} keV.`,
  });
}

function hardnessChart() {
  const points = rows.filter((row) => row.hardness != null && row.flux > 0)
    .map((row) => ({ x: row.flux, y: row.hardness, error: row.hardness_err, row }));
  return !points.length ? null : chart({
    title: "Hardness against counts", xLabel: "Counts", yLabel: "Hardness", points, logX: true,
    yRange: [-1, 1], caption: "Click a point to select its source.",
  });
}

function profileChart({ name, n_sources: n, radius, data, error, psf }) {
  const peak = Math.max(...psf, ...data), floor = Math.max(Math.min(...psf), Math.min(...error) / 3);
  return chart({
    title: `PSF against the data${name && `: ${name}`}`, logY: true,
    xLabel: "Radius (FWHM)", yLabel: "Share of the peak", yRange: [Math.min(floor / peak, 0.1), 1],
    points: radius.map((x, k) => ({ x, y: data[k] / peak, error: error[k] / peak })),
    curve: radius.map((x, k) => ({ x, y: psf[k] / peak })),
    caption: `Points: ${n > 1 ? `the ${n} brightest compact sources, stacked` : "the brightest compact source"}, ` +
      "minus background and neighbours. Line: the PSF that was used.",
  });
}

// One source and its blend

function stamp(blend, panel, title, caption, places) {
  const [left, right, , top] = blend.extent, zoom = STAMP / (right - left), panels = blend.fewer ? 5 : 3;
  const image = blend.png
    ? { href: png(blend.png), x: -panel * STAMP, width: panels * STAMP, height: STAMP }
    : {
      href: png(D.field.layers[["Photons", "Model", "Residual"][panel]].png),
      x: (LEFT - left) * zoom, y: (top - TOP) * zoom, width: (RIGHT - LEFT) * zoom, height: (TOP - BOTTOM) * zoom,
    };
  const marks = places.map(([x, y, row]) => {
    const cx = (x - left) * zoom, cy = (top - y) * zoom, apart = row && !blend.ids.includes(row.id);
    return [
      svg("circle", { class: (row ? markClass(row) : "mark") + (apart ? " neighbour" : ""), cx, cy, r: 4 }),
      row && panel === 1 ? svg("text", { class: "label", x: cx + 6, y: cy - 5 }, row.id) : null,
    ];
  });
  return html("figure", { class: "stamp" }, html("b", {}, title),
    svg("svg", { width: STAMP, height: STAMP }, svg("image", { ...image, preserveAspectRatio: "none" }),
      marks, panel ? null : ruler(zoom, 8, STAMP - 8)),
    html("figcaption", {}, caption));
}

function ksTest(p) {
  if (p === null) return "No K-S test was made.";
  return `K-S test: p ${p <= 0.001 ? "≤" : "="} ${rounded(p, 2)} (${p < 0.01 ? "fails" : "passes"}).`;
}

function blendFigures(blend, row) {
  const [left, right, bottom, top] = blend.extent, n = blend.ids.length, fewer = blend.fewer;
  const places = placed.map((row) => [...placeOf(row).slice(0, 2), row])
    .filter(([x, y]) => x > left && x < right && y > bottom && y < top);
  const figures = [
    stamp(blend, 0, "Photons", colourScale(blend.range), places),
    stamp(blend, 1, `Model: ${plural(n, "source")}`, ksTest(row.ks_pvalue ?? null), places),
    stamp(blend, 2, "Residual", colourScale(null), places),
  ];
  if (!fewer) return html("div", { class: "figures strip" }, figures);
  const rest = fewer.places.map(([x, y]) => [x, y]);
  figures.push(
    stamp(blend, 3, `Best fit with ${plural(n - 1, "source")}`, ksTest(fewer.p), rest),
    stamp(blend, 4, `Residual with ${plural(n - 1, "source")}`, `Worse by ΔC = ${fewer.cash.toFixed(1)}.`, rest),
  );
  return [html("div", { class: "figures strip" }, figures), html("p", { class: "small" },
    `Without source ${fewer.dropped}, and with the others refitted, the cost rises by ` +
    `${fewer.cash.toFixed(1)}. This allows for the PSF's error, and ignores energy and time.`)];
}

// The photons around a source in each file of a joint fit.
function fileFigures(row) {
  const [x, y, fwhm] = placeOf(row);
  return D.files.filter((file) => row[`flux_${file.file}`] != null).map((file) => {
    const [px, py] = file.map.map(([byX, byY, offset]) => byX * x + byY * y + offset);
    const half = Math.max(3 * fwhm * Math.hypot(file.map[0][0], file.map[0][1]), 5 * file.cell);
    const zoom = STAMP / 2 / half, [left, right, bottom, top] = file.extent;
    const [flux, error] = ["", "_err"].map((end) => rounded(row[`flux_${file.file}${end}`], 3));
    return html("figure", { class: "stamp" }, html("b", {}, `File ${file.file}: ${file.name}`),
      svg("svg", { width: STAMP, height: STAMP },
        svg("image", {
          href: png(file.png), preserveAspectRatio: "none", x: (left - px + half) * zoom, y: (py + half - top) * zoom,
          width: (right - left) * zoom, height: (top - bottom) * zoom,
        }),
        svg("circle", { class: markClass(row), cx: STAMP / 2, cy: STAMP / 2, r: 4 })),
      html("figcaption", {}, `${flux} ± ${error} ${D.columns.flux.unit}`));
  });
}

// The clipboard is not open to every page that is read from a file, but a selection is.
function copyButton(words, text) {
  return html("button", {
    title: text,
    onclick: ({ target }) => {
      const box = document.body.appendChild(html("textarea", {}, text));
      box.select();
      target.textContent = document.execCommand("copy") ? "Copied" : text;
      box.remove();
    },
  }, words);
}

// For a source that has no pictures of its own.
function cutFromField(row) {
  if (!(row.id in D.marks)) return undefined;
  const [x, y, fwhm] = D.marks[row.id], half = Math.max(3 * fwhm, 5 * D.field.cell);
  const extent = [x - half, x + half, y - half, y + half];
  return { ids: [row.id], extent, range: D.field.layers.Photons.range };
}

function showDetail(row) {
  const blend = blendOf.get(row.id) ?? cutFromField(row), others = (blend?.ids ?? []).filter((id) => id !== row.id);
  const links = others.map((id, k) => [k ? ", " : ", blended with ", link(id, () => select(rowOf.get(id)))]);
  const absent = row.flags.includes("no_data") ? "There are no data at this position."
    : "This row is not a source of the fitted model.";
  const values = Object.entries(D.columns).filter(([name]) => shown(name, row[name])).map(([name, { unit }]) =>
    html("div", { title: name === "flags" ? flagMeanings(row) : explained(name) }, html("dt", {}, name), html("dd", {}, `${shown(name, row[name])} ${unit}`.trim())));
  $("detail").replaceChildren();
  filled($("detail"), {}, [
    html("h2", {}, `Source ${row.id}${row.name ? ` (${row.name})` : ""}`, links,
      skyOf(row) && copyButton(`Copy ${skyText(skyOf(row))}`, skyText(skyOf(row))),
      copyButton("Copy link", linkTo(row))),
    blend && !row.flags.includes("no_data") ? blendFigures(blend, row) : html("p", {}, absent),
    D.files.length ? html("div", { class: "figures", id: "files" }, fileFigures(row)) : null,
    html("div", { class: "figures" }, longTermCurve(row), lightCurve(row), bandFluxes(row), html("dl", {}, values)),
  ]);
}

const linkTo = (row) => `${location.href.split("#")[0]}#source=${encodeURIComponent(row.id)}`;
const linkedRow = () => rows.find((row) => linkTo(row) === location.href);

function select(row, goThere = false) {
  if (!row) return;
  drawn.get(selected)?.classList.remove("selected");
  selected = row;
  history.replaceState(null, "", linkTo(row));
  revealRow(row);
  showDetail(row);
  for (const point of document.querySelectorAll(".point.source")) {
    point.classList.toggle("selected", point.dataset.id === String(row.id));
  }
  const [x, y, fwhm] = placeOf(row);
  if (goThere && fwhm) lookAround(x, y, 30 * fwhm);
  else drawField();
}

// The words

const link = (words, onclick) => html("button", { class: "link", onclick }, words);

function goTo(place) {
  if ("id" in place) return select(rowOf.get(place.id), true);
  chosenExcess = place;
  showLayer("Residual");
  lookAround(place.x, place.y, Math.max(RIGHT - LEFT, TOP - BOTTOM) / ("counts" in place ? 8 : 2));
}

function setUpWords() {
  const { headline, faults, test } = D.verdict, worst = Math.max(faults[0]?.gravity ?? 0, D.warnings.length ? 1 : 0);
  const gravity = ["", "doubtful", "poor"][worst];
  const list = (items) => html("ul", {}, items.map((item) => html("li", {}, item)));
  document.title = `${D.title}: ks2d report`;
  $("title").textContent = `${plural(rows.length, "source")} in ${D.title}`;
  $("headline").textContent = `Fit: ${headline}`;
  const words = $("verdict").appendChild(html("div"));
  Object.assign($("verdict"), { className: gravity, open: gravity === "poor" });
  filled(words, {}, [
    faults.map(({ what, places, remedy }) => [
      html("p", {}, what), list(places.map((place) => link(place.text, () => goTo(place)))),
      html("p", { class: "small" }, remedy),
    ]),
    html("p", {}, test.join(" ")),
  ]);
  $("warnings").append(...D.warnings.map((warning) => html("p", {}, warning)));
  const meanings = [...Object.keys(D.columns).map((name) => [name, explained(name)]), ...Object.entries(D.flags)];
  $("legend").firstChild.append(html("dl", {}, meanings.filter(([, text]) => text)
    .map(([name, text]) => html("div", {}, html("dt", {}, name), html("dd", {}, text)))));
  const figures = [...D.profiles.map(profileChart), hardnessChart()].filter(Boolean);
  $("checks").lastElementChild.append(...figures);
  $("checks").hidden = !figures.length;
  $("notes").append(D.notes.length ? list(D.notes) : html("p", {}, "Nothing."));
  filled($("run"), {}, [
    D.command === null ? null : html("pre", { id: "command" }, D.command),
    html("pre", {}, [...D.data, ...D.model].join("\n")),
    html("p", { class: "small" }, Object.entries(D.versions).map((pair) => pair.join(" ")).join(", ")),
  ]);
}

setUpWords();
setUpField();
setUpTable();
lookAtAll();
select(linkedRow() ?? rowOf.get(D.blends[0]?.ids[0]) ?? rows[0], Boolean(linkedRow()));
window.onhashchange = () => select(linkedRow(), true);
