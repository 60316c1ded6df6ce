// One line for each file or series. Only the lines in view are built, so a long run opens as fast as a short one.

const LINES_AT_ONCE = 100, USUAL_FIGURES = 5;

class Table {
  order = null; // A column and a sign; at first, what needs a look is on top.
  opened = new Set();
  limit = LINES_AT_ONCE;
  printing = false;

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
    const setPrinting = (printing) => {
      this.printing = printing;
      this.build();
    };
    addEventListener("beforeprint", () => setPrinting(true));
    addEventListener("afterprint", () => setPrinting(false));
    this.update();
  }

  /** Clears the other filters. A series opens if one of its files was asked for, or those that failed. */
  filterBy(values) {
    for (const id of ["find", "method", "status", "bound"]) $(`#${id}`).value = values[id] ?? "";
    const isSought = (row) => row.name === values.find || (row.status === "failed" && values.status === "failed");
    for (const row of ROWS.filter(isSought)) if (row.entry.rows.length > 1) this.opened.add(row.entry);
    this.update();
    $("#results").scrollIntoView();
    $(".scroll").focus({ preventScroll: true });
  }

  update() {
    const [words, method, status, figure, side] = ["find", "method", "status", "figure", "side"].map((id) => $(`#${id}`).value);
    const bound = $("#bound").valueAsNumber, sought = words.trim().toLowerCase();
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

  /** The button with the id `focus` is made anew, and gets the focus back. Paper gets every row that needs a look. */
  build(focus) {
    const columns = this.columns, lines = [];
    const isForced = (row) => this.printing && row.look, isListed = (row) => this.passing.has(row) || isForced(row);
    const entries = this.sorted(ENTRIES.filter((entry) => entry.rows.some(isListed)));
    const listed = entries.filter((entry, at) => at < this.limit || entry.rows.some(isForced)), shown = listed.length;
    for (const entry of listed) {
      const rows = entry.rows.filter(isListed);
      lines.push(this.line(columns, entry, undefined, rows));
      const own = entry.rows.length === 1 ? [] : this.opened.has(entry) ? rows : rows.filter(isForced);
      for (const row of this.sorted(own)) lines.push(this.line(columns, entry, row));
    }
    $("thead").replaceChildren(html("tr", {}, ...columns.map((column) => this.heading(...column))));
    $("tbody").replaceChildren();
    for (const line of lines) $("tbody").append(line);
    $("#more").hidden = shown === entries.length;
    $("#shown").textContent = sentence([
      shown < entries.length && `${this.printing ? "" : "The first "}${shown.toLocaleString("en")} of ${counted(entries.length, "line")}.`,
      this.passing.size < ROWS.length && `The filters leave ${this.passing.size.toLocaleString("en")} of ${counted(ROWS.length, "row")}.`,
      this.printing && "Every file that failed or needs a look is listed.",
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

  /** For one `row` of a series, or else for the entry, which then sums up those of its rows that are `listed`. */
  line(columns, entry, row, listed) {
    const item = row ?? (listed.length < entry.rows.length ? summary(listed) : entry), text = row ? baseName(row.name) : entry.name;
    const pictured = isPictured(entry, row), target = row ?? (listed.length < entry.rows.length ? listed.find((each) => isPictured(entry, each)) : undefined);
    const name = pictured ? html("button", { class: "link", onclick: () => this.open(entry, target) }, text) : text;
    const lacksPicture = !pictured && (row ? [row] : listed).some(({ status }) => status === "ok");
    const cell = (column) => {
      if (column === "name") return html("td", { class: "path" }, name, !row && entry.rows.length > 1 && this.opener(entry, listed.length));
      if (column === "state") return html("td", {}, badge({ ...item, rows: listed }));
      if (column === "message") {
        const said = remarks(item, row && entry.message), absent = lacksPicture && `${said.some(Boolean) ? ". " : ""}No picture in this page`;
        return html("td", { class: `notes ${item.state}` }, ...said, absent);
      }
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
