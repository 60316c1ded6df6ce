// One line for each file or series. Only the lines in view are built, so a long run opens as fast as a short one.

const LINES_AT_ONCE = 100, USUAL_FIGURES = 5;

class Table {
  order = null; // A column and a sign; at first, what needs a look is on top.
  opened = new Set();
  limit = LINES_AT_ONCE;

  /** `open` is called with an entry and perhaps a row to picture, and `filtered` with the rows that pass. */
  constructor(open, filtered) {
    Object.assign(this, { open, filtered });
    this.figures = Object.keys(FIGURES).filter((name) => ROWS.some((row) => !Number.isNaN(row[name])));
    $("#method").append(...[...new Set(ROWS.map((row) => row.method))].sort().map((method) => new Option(method)));
    $("#figure").append(...this.figures.map((name) => new Option(FIGURES[name][0], name, false, name === "detail_lost")));
    $("#every").checked = RUN.comparison;
    $("#filters").oninput = () => this.update();
    $("#more").onclick = () => {
      this.limit *= 3;
      this.build();
    };
    this.update();
  }

  /** Clears the other filters. */
  filterBy(values) {
    for (const id of ["find", "method", "status", "bound"]) $(`#${id}`).value = values[id] ?? "";
    this.update();
    $("#results").scrollIntoView();
    $(".scroll").focus({ preventScroll: true });
  }

  update() {
    const [words, method, status, figure, side] = ["find", "method", "status", "figure", "side"].map((id) => $(`#${id}`).value);
    const bound = $("#bound").valueAsNumber, sought = words.toLowerCase();
    const passes = (row) =>
      (!method || row.method === method) &&
      (!status || (status === "look" ? row.look : row.status === status)) &&
      (Number.isNaN(bound) || side * row[figure] >= side * bound) &&
      (!sought || [row.name, row.entry.name, row.message, row.look].some((text) => text.toLowerCase().includes(sought)));
    this.passing = new Set(ROWS.filter(passes));
    this.limit = LINES_AT_ONCE;
    this.build();
    this.filtered([...this.passing]);
  }

  /** Empty cells stay at the bottom in either direction. */
  sorted(items) {
    if (!this.order) return items;
    const [column, sign] = this.order, { compare } = new Intl.Collator(undefined, { numeric: true });
    const states = Object.keys(STATES), value = (item) => (column === "state" ? states.indexOf(item.state) : item[column]);
    const empty = (each) => each === "" || Number.isNaN(each);
    return items.map((item) => [value(item), item])
      .sort(([a], [b]) => empty(a) - empty(b) || sign * (typeof a === "string" ? compare(a, b) : a - b || 0))
      .map(([, item]) => item);
  }

  get columns() {
    const usual = Object.keys(FIGURES).slice(0, USUAL_FIGURES);
    return [
      ["name", RUN.comparison ? "Method" : "File or series"],
      ["state", "Status"],
      ...(RUN.comparison ? [] : [["method", "Method"]]),
      ...(ROWS.some((row) => row.noise) ? [["noise", "Noise"]] : []),
      ...this.figures.filter((name) => $("#every").checked || usual.includes(name)).map((name) => [name, FIGURES[name][0]]),
      ["message", "Notes"],
    ];
  }

  /** The button with the id `focus` is made anew, and gets the focus back. */
  build(focus) {
    const columns = this.columns, lines = [];
    const entries = this.sorted(ENTRIES.filter((entry) => entry.rows.some((row) => this.passing.has(row))));
    let shown = 0;
    for (const entry of entries.slice(0, this.limit)) {
      const rows = entry.rows.filter((row) => this.passing.has(row));
      lines.push(this.line(columns, entry, entry, rows.length));
      if (this.opened.has(entry)) lines.push(...this.sorted(rows).map((row) => this.line(columns, row, entry)));
      shown++;
    }
    $("thead").replaceChildren(html("tr", {}, ...columns.map((column) => this.heading(...column))));
    $("tbody").replaceChildren(...lines);
    $("#more").hidden = shown === entries.length;
    $("#shown").textContent = sentence([
      shown < entries.length && `The first ${shown.toLocaleString("en")} of ${counted(entries.length, "line")}.`,
      this.passing.size < ROWS.length && `The filters leave ${this.passing.size.toLocaleString("en")} of ${counted(ROWS.length, "row")}.`,
    ], " ");
    if (focus) document.getElementById(focus).focus({ preventScroll: true });
  }

  heading(column, title) {
    const sign = this.order?.[0] === column ? this.order[1] : 0, id = `sort-${column}`;
    const onclick = () => {
      this.order = [column, -sign || (column in FIGURES ? -1 : 1)];
      this.build(id);
    };
    const attributes = { class: column in FIGURES ? "n" : "", "aria-sort": { 1: "ascending", "-1": "descending" }[sign] };
    return html("th", attributes, html("button", { id, onclick, title: FIGURES[column]?.[2] }, title));
  }

  /** `item` is the entry itself, of whose rows `passing` pass the filters, or one of those rows. */
  line(columns, item, entry, passing) {
    const row = item === entry ? undefined : item, text = row ? baseName(row.name) : entry.name;
    const pictured = entry.source && picturesOf(entry).views.some(({ frames }) => !row || frames.some((frame) => frame.row === row.index));
    const name = pictured ? html("button", { class: "link", onclick: () => this.open(entry, row) }, text) : text;
    const cell = (column) => {
      if (column === "name") return html("td", { class: "path" }, name, !row && entry.rows.length > 1 && this.opener(entry, passing));
      if (column === "state") return html("td", {}, badge(item));
      if (column === "message") return html("td", { class: `notes ${item.state}` }, ...remarks(item, row && entry.message));
      if (!(column in FIGURES)) return html("td", {}, item[column]);
      const over = column === "detail_lost" && RUN.limit && item[column] > RUN.limit;
      return html("td", { class: over ? "n over" : "n" }, figureText(column, item[column]));
    };
    return html("tr", { class: row ? "slice" : "entry" }, ...columns.map(([column]) => cell(column)));
  }

  opener(entry, passing) {
    const id = `open-${entry.index}`, all = counted(entry.rows.length, "file");
    const onclick = () => {
      if (!this.opened.delete(entry)) this.opened.add(entry);
      this.build(id);
    };
    const attributes = { id, onclick, class: "opener", "aria-expanded": this.opened.has(entry) };
    return html("button", attributes, passing < entry.rows.length ? `${passing} of ${all}` : all);
  }
}
