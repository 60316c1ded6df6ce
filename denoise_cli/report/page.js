"use strict";

// The zoom's side as a share of the picture's longer side: smaller magnifies more.
const ZOOM_SHARE = 0.2;
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

function setUpView(view) {
  const wipe = view.querySelector(".wipe");
  const slider = view.querySelector("input");
  const images = [view.querySelector(".before"), view.querySelector(".after")];
  const aspect = Number(view.style.getPropertyValue("--aspect"));
  const side = Math.min(ZOOM_SHARE * Math.max(aspect, 1), aspect, 1);
  const [width, height] = [side / aspect, side];

  // All places and sizes are shares of the picture.
  function zoom(x, y) {
    const [left, top] = [clamp(x - width / 2, 0, 1 - width), clamp(y - height / 2, 0, 1 - height)];
    for (const [name, share] of Object.entries({ left, top, width, height })) {
      view.querySelector(".spot").style[name] = `${100 * share}%`;
    }
    view.querySelectorAll("canvas").forEach((canvas, index) => {
      const context = canvas.getContext("2d");
      const [wide, high] = [canvas.width / width, canvas.height / height];
      context.imageSmoothingEnabled = false;
      context.drawImage(images[index], -left * wide, -top * high, wide, high);
    });
  }

  slider.addEventListener("input", () => wipe.style.setProperty("--split", `${slider.value}%`));
  for (const frame of view.querySelectorAll(".frame")) {
    frame.addEventListener("pointermove", (event) => {
      const box = frame.getBoundingClientRect();
      zoom((event.clientX - box.left) / box.width, (event.clientY - box.top) / box.height);
    });
  }
  for (const image of view.querySelectorAll("img")) {
    // Smoothing a small image would look like denoising.
    image.classList.toggle("enlarged", image.clientWidth > 2 * image.naturalWidth);
  }
  zoom(0.5, 0.5);
}

function setUpTable(table) {
  const body = table.tBodies[0];
  const headings = [...table.tHead.rows[0].cells];
  const collator = new Intl.Collator(undefined, { numeric: true });
  let shown = Number(table.dataset.shown);

  function show(rows) {
    body.replaceChildren();
    rows.forEach((row, place) => {
      row.hidden = place >= shown;
      body.append(row);
    });
  }

  // Failures stay on top, and empty cells at the bottom, in either direction.
  function sortBy(heading, column) {
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    const number = (text) => Number(text.replace("inf", "Infinity"));
    const compare = heading.classList.contains("n") ? (a, b) => number(a) - number(b) || 0 : collator.compare;
    const entries = [...body.rows].map((row) => {
      const text = row.cells[column].textContent;
      return { row, text, group: row.className === "failed" ? 0 : text ? 1 : 2 };
    });
    entries.sort((a, b) => a.group - b.group || sign * compare(a.text, b.text));
    headings.forEach((other) => other.removeAttribute("aria-sort"));
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    show(entries.map((entry) => entry.row));
  }

  headings.forEach((heading, column) => heading.addEventListener("click", () => sortBy(heading, column)));
  document.getElementById("all")?.addEventListener("click", (event) => {
    shown = Infinity;
    show([...body.rows]);
    event.target.remove();
  });
}

setUpTable(document.querySelector("table"));
addEventListener("load", () => document.querySelectorAll(".view").forEach(setUpView));
