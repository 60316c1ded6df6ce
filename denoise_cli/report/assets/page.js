// The list of pictured entries, and what ties the parts of the page together.

const THUMBNAIL_SIDE = 256; // Enough for print, where the list becomes a contact sheet.

async function drawThumbnails(entry, box) {
  const { views: [view], facts } = picturesOf(entry);
  if (!view) return;
  const frame = view.frames.find(({ rank }) => rank === 0), aspect = view.shape[1] / (view.shape[0] * view.pixel);
  const size = [Math.min(aspect, 1), Math.min(1 / aspect, 1)].map((share) => share * THUMBNAIL_SIDE);
  const panels = panelsOf(await decode(view, frame), frame.window, facts);
  for (const canvas of $$("canvas", box)) {
    const context = canvas.getContext("2d"), panel = panels[canvas.className];
    context.imageSmoothingEnabled = false;
    context.drawImage(panel, ...size.map((length) => (THUMBNAIL_SIDE - length) / 2), ...size);
  }
}

function listItem(entry, onclick) {
  const figure = RUN.comparison && RUN.reference ? "psnr" : "detail_lost", value = figureText(figure, entry[figure]);
  const name = baseName(entry.name.replace(/[/\\]$/, "")), folder = entry.name.slice(0, entry.name.lastIndexOf(name));
  const lines = [sentence([entry.rows.length > 1 && counted(entry.rows.length, "file"), folder]), value && `${FIGURES[figure][0]} ${value}`];
  const canvases = ["before", "after", "removed"].map((panel) =>
    html("canvas", { class: panel, width: THUMBNAIL_SIDE, height: THUMBNAIL_SIDE }));
  const label = [html("b", {}, name), ...lines.map((line) => line && html("small", {}, line)), entry.look && badge(entry)];
  return html("button", { onclick, title: entry.name }, html("span", { class: "strip" }, ...canvases), html("span", {}, ...label));
}

async function main() {
  const viewer = new Viewer(), pictured = ENTRIES.filter((entry) => entry.source), list = $("nav");
  const items = new Map(pictured.map((entry) => [entry, listItem(entry, () => show(entry))]));

  function show(entry, row) {
    items.forEach((item, other) => {
      item.setAttribute("aria-current", other === entry);
      item.tabIndex = other === entry ? 0 : -1;
    });
    const [inner, outer] = [items.get(entry), list].map((node) => node.getBoundingClientRect());
    const beyond = (low, high) => Math.min(inner[low] - outer[low], 0) + Math.max(inner[high] - outer[high], 0);
    list.scrollBy(beyond("left", "right"), beyond("top", "bottom"));
    return viewer.show(entry, row);
  }
  function open(entry, row) {
    show(entry, row);
    $("#pictures").scrollIntoView();
    viewer.stage.focus({ preventScroll: true });
  }

  $("main").hidden = false;
  // A slice without a picture goes to its line in the table, which says so, and never to another slice.
  const canOpen = (row) => row.entry.source && (row.entry.rows.length === 1 || isPictured(row.entry, row));
  const plot = setUpTrends((row) => (canOpen(row) ? open(row.entry, row) : table.filterBy({ find: row.name })));
  const table = new Table(open, plot);
  for (const button of $$("[data-status]")) button.onclick = () => table.filterBy({ status: button.dataset.status });

  const done = ENTRIES.filter((entry) => entry.rows.some((row) => row.status === "ok")).length;
  const rest = pictured.length < done && `Pictures cover ${pictured.length} of ${done.toLocaleString("en")} files and series.`;
  list.append(...items.values(), rest ? html("p", { class: "hint" }, rest) : "");
  list.hidden = pictured.length < 2 && !rest;
  list.onkeydown = (event) => {
    const step = { ArrowUp: -1, ArrowLeft: -1, ArrowDown: 1, ArrowRight: 1 }[event.key];
    const next = pictured[pictured.indexOf(viewer.entry) + step];
    if (!next) return;
    event.preventDefault();
    show(next);
    items.get(next).focus({ preventScroll: true });
  };
  $("#pictures").hidden = !pictured.length;
  if (pictured.length) await show(pictured[0]);
  document.body.dataset.state = "shown";
  for (const [entry, item] of items) await drawThumbnails(entry, item);
  document.body.dataset.state = "complete";
}

main();
