// The noise power spectrum, and sigma and detail lost over the files.

const SVG = "http://www.w3.org/2000/svg"; // A name, which is never fetched.
const svg = (tag, attributes, ...children) => fill(document.createElementNS(SVG, tag), attributes, children);
const extent = (values) => values.reduce(([low, high], each) => [Math.min(low, each), Math.max(high, each)], [Infinity, -Infinity]);

function linearAxis(low, high, title, { whole = false } = {}) {
  const rough = Math.max((high - low) / 5, whole ? 1 : 0), decade = 10 ** Math.floor(Math.log10(rough));
  const step = decade * [1, 2, 5, 10].find((factor) => decade * factor >= rough), ticks = [];
  for (let count = Math.ceil(low / step); count * step <= high; count++) ticks.push(count * step);
  return { title, ticks, share: (value) => (value - low) / (high - low) };
}

function logAxis(low, high, title) {
  const [bottom, top] = [Math.log10(low) - 0.1, Math.log10(high) + 0.1], ticks = [];
  const every = Math.ceil((top - bottom) / 6);
  for (let power = Math.floor(bottom); power <= top; power += every) {
    ticks.push(...(top - bottom < 2.2 ? [1, 2, 5] : [1]).map((factor) => factor * 10 ** power));
  }
  const share = (value) => (Math.log10(value) - bottom) / (top - bottom);
  return { title, share, ticks: ticks.filter((tick) => share(tick) >= 0 && share(tick) <= 1) };
}

/** Draws the axes into `box`, and returns the picture and the functions that place a value in it. */
function chart(box, across, up, label, margin = 14) {
  const [width, height] = [box.clientWidth, box.clientHeight];
  const [left, right, top, bottom] = [62, width - margin, 8, height - (across.title ? 36 : 20)];
  const x = (value) => left + across.share(value) * (right - left);
  const y = (value) => bottom - clamp(up.share(value), 0, 1) * (bottom - top);
  const picture = svg(
    "svg",
    { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": label },
    svg("path", { class: "grid", d: up.ticks.map((tick) => `M${left} ${y(tick)}H${right}`).join("") }),
    svg("path", { class: "axis", d: `M${left} ${top}V${bottom}H${right}${across.ticks.map((tick) => `M${x(tick)} ${bottom}v4`).join("")}` }),
    ...up.ticks.map((tick) => svg("text", { x: left - 6, y: y(tick) + 4, class: "end" }, brief(tick))),
    ...across.ticks.map((tick) => svg("text", { x: x(tick), y: bottom + 16 }, brief(tick))),
    svg("text", { x: (left + right) / 2, y: height - 4 }, across.title),
    svg("text", { transform: `translate(12 ${(top + bottom) / 2}) rotate(-90)` }, up.title),
  );
  box.replaceChildren(picture);
  return { picture, x, y, left, right };
}

function plotSpectrum(box, { frequencies, length, ...curves }, units) {
  const [low, high] = extent([...curves.before, ...curves.after, ...curves.removed].filter((power) => power > 0));
  if (!(high > 0)) return box.replaceChildren();
  const { picture, x, y, right } = chart(
    box,
    linearAxis(0, frequencies.at(-1), `Cycles per ${length}`),
    logAxis(Math.max(low, high / 1e5), high, `${units || "value"}² ${length}²`),
    "Noise power against spatial frequency, before and after",
    88,
  );
  ["before", "after", "removed"].forEach((side, line) => {
    const points = curves[side].map((power, at) => `${x(frequencies[at])},${y(power)}`).join(" ");
    picture.append(
      svg("polyline", { class: side, points }),
      svg("polyline", { class: side, points: `${right + 8},${16 + 15 * line} ${right + 28},${16 + 15 * line}` }),
      svg("text", { class: "start", x: right + 33, y: 20 + 15 * line }, side),
    );
  });
}

// Okabe and Ito's colours, which stay apart for colour-blind readers. Orange is last, being near the rings' colour.
const METHOD_COLOURS = ["#56b4e9", "#009e73", "#cc79a7", "#999999", "#0072b2", "#e69f00"];

/** `open` is called with a row whose dot was clicked. Returns a function that plots some rows. */
function setUpTrends(open) {
  const section = $("#trends"), hint = $("#pointed").textContent;
  const measured = ROWS.filter((row) => row.status === "ok");
  const methods = [...new Set(measured.map((row) => row.method))];
  const colour = (method) => METHOD_COLOURS[methods.indexOf(method) % METHOD_COLOURS.length];
  const key = (text, attributes) => html("span", {}, html("i", attributes), text);
  section.hidden = RUN.comparison || measured.length < 2;
  $("#legend").append(
    ...methods.map((method) => key(method, { style: `background: ${colour(method)}` })),
    measured.some((row) => row.look) ? key("needs a look", { class: "ring" }) : "",
  );
  let plotted = measured;

  function upAxis(name, values) {
    const [low, high] = extent(values), { [name]: [title] } = FIGURES;
    if (name === "detail_lost") return linearAxis(0, 1.1 * Math.max(high, RUN.limit ?? 0.1), title);
    return low > 0 && high > 10 * low ? logAxis(low, high, `${title} (log)`) : linearAxis(0, 1.1 * high || 1, title);
  }

  function plot(box) {
    const name = box.dataset.figure, rows = plotted.filter((row) => Number.isFinite(row[name]));
    if ((box.hidden = !rows.length)) return;
    const number = (row) => 1 + ($("#order").value === "arrival" ? row.arrival : row.index);
    const [first, last] = extent(plotted.map(number)), margin = 0.5 + (last - first) / 200;
    const { picture, x, y, left, right } = chart(
      box,
      linearAxis(first - margin, last + margin, "", { whole: true }),
      upAxis(name, rows.map((row) => row[name])),
      `${FIGURES[name][0]} of each file`,
    );
    const place = (row) => [x(number(row)), y(row[name])], size = rows.length > 1000 ? 3.5 : 7;
    const dots = (some, attributes) =>
      svg("path", { d: some.map((row) => `M${place(row).map((each) => each.toFixed(1))}h0`).join(""), ...attributes });
    if (name === "detail_lost" && RUN.limit) picture.append(svg("path", { class: "limit", d: `M${left} ${y(RUN.limit)}H${right}` }));
    const marker = svg("circle", { r: 8, visibility: "hidden" }), flagged = rows.filter((row) => row.look);
    picture.append(
      dots(flagged, { class: "dots ring", "stroke-width": size + 7 }),
      dots(flagged, { class: "dots gap", "stroke-width": size + 3 }),
      ...methods.map((method) =>
        dots(rows.filter((row) => row.method === method), { class: "dots", stroke: colour(method), "stroke-width": size })),
      marker,
    );

    function nearest(event) {
      const corner = picture.getBoundingClientRect();
      let [found, least] = [null, 20];
      for (const row of rows) {
        const [across, down] = place(row);
        const distance = Math.hypot(across + corner.left - event.clientX, down + corner.top - event.clientY);
        if (distance < least) [found, least] = [row, distance];
      }
      return found;
    }
    function point(row) {
      const [cx, cy] = row ? place(row) : [0, 0];
      fill(marker, { cx, cy, visibility: row ? "visible" : "hidden" }, []);
      $("#pointed").textContent = row ? `${row.name}: ${FIGURES[name][0].toLowerCase()} ${figureText(name, row[name])}` : hint;
    }
    picture.onpointermove = (event) => point(nearest(event));
    picture.onpointerleave = () => point(null);
    picture.onclick = (event) => nearest(event) && open(nearest(event));
  }

  const plotAll = () => section.hidden || $$(".plot", section).forEach(plot);
  $("#order").onchange = plotAll;
  addEventListener("resize", plotAll);
  return (rows) => {
    plotted = rows.filter((row) => row.status === "ok");
    plotAll();
  };
}
