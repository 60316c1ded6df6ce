// Before, after and what was removed, kept in step through slices, windows and zoom.

// Level and width in HU.
const CT_WINDOWS = {
  "Soft tissue": [40, 400],
  Liver: [60, 160],
  Lung: [-600, 1500],
  Bone: [400, 1800],
  Brain: [40, 80],
  Subdural: [75, 215],
};
const WHEEL_PIXELS = 40; // A mouse's notch is more, so it moves one slice; a touchpad sends many smaller steps.
const PAN_PIXELS = 40;
const USUAL_SECONDS = 0.1; // For each frame in playing, if the file gives no time step.
const LONGEST_SECONDS = 0.25; // A time-lapse is played faster than it was taken.

const nearest = (places, wanted) => places.reduce((best, each) => (Math.abs(each - wanted) < Math.abs(best - wanted) ? each : best));

class Viewer {
  stage = $("#stage");
  window = null; // The frame's own.
  centre = [0.5, 0.5]; // As shares of the picture.
  turn = 0; // Counts requests, so that a slow one does not paint over a later one.
  wanted = {}; // The place on each slider that was last asked for. The page may have only one near it.
  playing = null; // Stands for the present run of `play`, and has its slider's id.

  constructor() {
    $("#view").onchange = () => this.chooseView($("#view").selectedIndex);
    for (const id of ["frame", "volume"]) {
      $(`#${id}`).oninput = () => this.step(id, 0);
      $(`#play-${id}`).onclick = () => (this.playing?.id === id ? this.pause() : this.play(id));
    }
    // Text of varying length goes below the pictures, which must not move from one method to the next.
    if (RUN.comparison) $("#slider").after($("#figures"), $("#notes"));
    $("#window").onchange = () => this.setWindow(CT_WINDOWS[$("#window").value] ?? null);
    $("#level").oninput = $("#width").oninput = () => {
      const [level, width] = [$("#level").valueAsNumber, $("#width").valueAsNumber];
      if (!Number.isFinite(level) || !(width > 0)) return;
      $("#window").value = "Custom";
      this.setWindow([level, width]);
    };
    $("#zoom").onchange = () => this.setZoom($("#zoom").selectedIndex);
    $("#wipe").onchange = $("#split").oninput = () => this.draw();
    this.stage.onkeydown = (event) => this.press(event);
    for (const target of [this.stage, $("#slider")]) {
      target.addEventListener("wheel", (event) => this.wheel(event), { passive: false });
    }
    for (const canvas of $$("canvas", this.stage)) this.followPointer(canvas);
    addEventListener("resize", () => {
      this.draw();
      this.plot();
    });
  }

  get zoom() { return Number($("#zoom").value); }

  /** Opens on the frame of `row`, if it has one. In a comparison the place, window and zoom carry over. */
  async show(entry, row) {
    const pictures = picturesOf(entry), carried = RUN.comparison && this.view;
    const place = carried ? this.wanted : {};
    this.pause();
    Object.assign(this, { entry, facts: pictures.facts, views: pictures.views, panels: null });
    this.describe(pictures.note);
    if (($("#display").hidden = !pictures.views.length)) return void this.turn++;
    if (!carried) this.resetControls();
    const own = row && entry.rows.length > 1 ? this.views[0].frames.filter((frame) => frame.row === row.index) : [];
    const frame = own.sort((a, b) => a.rank - b.rank)[0], view = carried ? $("#view").selectedIndex : 0;
    const chosen = this.chooseView(view, frame ? { frame: frame.at, volume: frame.volume } : place, carried && this.beforeZoom);
    await Promise.all([chosen, this.showMeasured()]);
  }

  describe(note) {
    const { entry, facts } = this;
    const pair = (title, text, meaning) => text && html("div", { title: meaning }, html("dt", {}, title), html("dd", {}, text));
    const names = ["sigma", "noise_left", "detail_lost", ...(RUN.reference ? ["psnr", "ssim"] : [])];
    const text = (name) => figureText(name, entry[name]) && sentence([figureText(name, entry[name]), name === "sigma" && facts.units], " ");
    const title = (name) => (name === "detail_lost" && entry.rows.length > 1 ? "Highest detail lost" : FIGURES[name][0]);
    $("#name").replaceChildren(entry.name, " ", badge(entry));
    $("#figures").replaceChildren(...[
      pair("Method", !RUN.comparison && entry.method),
      pair("Size", facts.size?.join("×")),
      pair("Noise", entry.noise),
      ...names.map((name) => pair(title(name), text(name), FIGURES[name][2])),
    ].filter(Boolean));
    $("#floor").hidden = !entry.rows.some((row) => /rician/i.test(row.noise + row.message));
    $("#notes").replaceChildren(html("span", {}, ...remarks(entry), note && (entry.message || entry.look) && ". ", note));
  }

  resetControls() {
    const presets = this.facts.units === "HU" ? Object.keys(CT_WINDOWS) : [];
    $("#view").replaceChildren(...this.views.map(({ title }) => new Option(title)));
    $("#view").parentNode.hidden = this.views.length < 2;
    $("#window").replaceChildren(...["Default", ...presets].map((name) => new Option(name)), html("option", { hidden: "" }, "Custom"));
    $("#zoom").value = 0;
    Object.assign(this, { window: null, centre: [0.5, 0.5] });
  }

  /** `beforeZoom` is the place in the thinned view that zooming has left, and to which Fit goes back. */
  chooseView(index, place = {}, beforeZoom = null) {
    const { slices, volumes, skip, marks, frames } = (this.view = this.views[index]);
    this.pause();
    Object.assign(this, { wanted: { frame: slices.first, volume: volumes.first, ...place }, beforeZoom, panels: null });
    $("#view").selectedIndex = index;
    $("#slider").hidden = slices.count * volumes.count < 2 && skip < 2;
    const keys = this.hasBothSliders ? "Wheel, ↑ ↓: slices · ← →: volumes · " : `Wheel, arrows: ${this.sliders[this.mainSlider].noun.toLowerCase()}s · `;
    $("#stepping").textContent = frames.length > 1 ? keys : "";
    for (const picture of $$(".picture")) $$("i", picture).forEach((mark, at) => (mark.textContent = marks[at] ?? ""));
    if (skip > 1) $("#zoom").value = 0;
    return this.load();
  }

  get sliders() { return { frame: this.view.slices, volume: this.view.volumes }; }
  get mainSlider() { return this.view.slices.count > 1 ? "frame" : "volume"; }
  get hasBothSliders() { return this.view.slices.count > 1 && this.view.volumes.count > 1; }

  /** The slice that was asked for always holds, and the volumes on offer are those in which the page has it. */
  setSliders() {
    const { frames } = this.view, slices = [...new Set(frames.map(({ at }) => at))].sort((a, b) => a - b);
    const at = nearest(slices, this.wanted.frame), repeats = frames.filter((frame) => frame.at === at);
    this.places = { frame: slices, volume: repeats.map(({ volume }) => volume) };
    const volume = nearest(this.places.volume, this.wanted.volume);
    this.frame = repeats.find((frame) => frame.volume === volume);
    return Object.entries({ frame: at, volume }).map(([id, place]) => {
      const { noun, count, course } = this.sliders[id], places = this.places[id], input = $(`#${id}`);
      const text = sentence([`${noun} ${place + 1} of ${count}`, course.labels[place]], ", ");
      input.max = places.length - 1;
      input.value = places.indexOf(place);
      input.setAttribute("aria-valuetext", text);
      input.parentNode.hidden = count < 2 || frames.length < 2;
      input.labels[0].textContent = noun;
      $(`#play-${id}`).hidden = !course.is_time;
      return count > 1 && sentence([text, frames.length > 1 && places.length < count && `(${places.length} in this page)`], " ");
    });
  }

  async load() {
    const turn = ++this.turn, places = this.setSliders(), { view, frame } = this;
    const planes = await decode(view, frame);
    if (turn !== this.turn) return;
    const row = ROWS[frame.row], ofFile = this.entry.rows.length > 1 && row;
    const figure = (name) => ofFile && figureText(name, row[name]) && `${FIGURES[name][0].toLowerCase()} ${figureText(name, row[name])}`;
    const text = sentence([
      ...places,
      view.skip > 1 && `one pixel in ${view.skip} each way`,
      figure("sigma"),
      figure("detail_lost"),
      ofFile && baseName(row.name),
    ]);
    $("#place").replaceChildren(text, ...(ofFile && row.look ? [" · ", html("strong", {}, row.look)] : []));
    this.planes = planes;
    this.setWindow(this.window);
  }

  setWindow(window) {
    this.window = window;
    this.levels = window ?? this.frame.window;
    this.panels = panelsOf(this.planes, this.levels, this.facts);
    [$("#level"), $("#width")].forEach((input, at) => {
      if (input !== document.activeElement) input.value = brief(this.levels[at], 4);
    });
    this.draw();
  }

  /** A thinned picture has no true pixels, so zooming goes to the view that has them. */
  setZoom(index) {
    $("#zoom").selectedIndex = clamp(index, 0, $("#zoom").length - 1);
    const whole = this.views.findIndex(({ title }) => title.includes("every pixel"));
    if (this.zoom && this.view.skip > 1 && whole >= 0) this.chooseView(whole, {}, this.wanted);
    else if (!this.zoom && this.beforeZoom) this.chooseView(0, this.beforeZoom);
    else this.draw();
  }

  /** The picture's size and corner in a canvas, in the screen's own pixels. */
  placeIn({ width, height }) {
    const { shape: [rows, columns], pixel } = this.view;
    const [wide, high] = [columns * Math.max(1 / pixel, 1), rows * Math.max(pixel, 1)];
    const scale = this.zoom ? this.zoom * Math.max(Math.round(devicePixelRatio), 1) : Math.min(width / wide, height / high);
    // A window may have no size for a moment, and 0 / 0 would stay in the centre.
    const size = [wide, high].map((length) => Math.max(Math.round(length * scale), 1)), room = [width, height];
    const margins = room.map((length, at) => Math.min(length / size[at] / 2, 0.5));
    this.centre = this.centre.map((share, at) => clamp(share, margins[at], 1 - margins[at]));
    return { size, corner: room.map((length, at) => Math.round(length / 2 - this.centre[at] * size[at])) };
  }

  draw() {
    if (!this.panels) return;
    const { shape: [rows, columns], pixel } = this.view, wipe = $("#wipe").checked, aspect = columns / (rows * pixel);
    const flat = aspect > 3; // Such as a cut through a few slices: the panels go one above the other.
    this.stage.style.setProperty("--aspect", flat ? clamp(aspect, 5, 8) : clamp(aspect, 0.85, this.zoom ? 1.2 : 3));
    this.stage.classList.toggle("flat", flat);
    this.stage.classList.toggle("wipe", wipe);
    $("#split").hidden = !wipe;
    for (const name of Object.keys(this.panels).filter((each) => this.panels[each] && !(wipe && each === "before"))) {
      const canvas = $(`.${name} canvas`, this.stage), context = canvas.getContext("2d");
      canvas.width = Math.round(canvas.clientWidth * devicePixelRatio);
      canvas.height = Math.round(canvas.clientHeight * devicePixelRatio);
      const { size, corner } = this.placeIn(canvas);
      context.imageSmoothingEnabled = false; // Smoothing would look like denoising.
      context.drawImage(this.panels[name], ...corner, ...size);
      if (wipe && name === "after") {
        const split = Math.round((canvas.width * $("#split").value) / 100);
        context.fillStyle = "#7cc0ff";
        context.fillRect(split, 0, 2 * devicePixelRatio, canvas.height);
        context.rect(0, 0, split, canvas.height);
        context.clip();
        context.drawImage(this.panels.before, ...corner, ...size);
      }
    }
    this.caption();
  }

  /** Above each panel: its range, or the value of the pixel at `index`. */
  caption(index) {
    const { units, reach } = this.facts, [level, width] = this.levels;
    const range = `${brief(level - width / 2, 4)} to ${brief(level + width / 2, 4)}`;
    const titles = { before: "Before", after: $("#wipe").checked ? "Before | After" : "After", removed: "Removed" };
    if (this.planes.reference) titles.reference = "Reference";
    const value = (name) => {
      const { origin, step, codes, shape: [channels] } = this.planes[name];
      const values = Array.from({ length: channels }, (_, at) => origin + step * codes[index + (at * codes.length) / channels]);
      return values.map((each) => brief(each, 4)).join(", ");
    };
    for (const [name, title] of Object.entries(titles)) {
      const both = name === "after" && $("#wipe").checked ? ["before", "after"] : [name];
      const text = index === undefined ? (name === "removed" ? `±${brief(reach)}` : range) : both.map(value).join(" | ");
      $(`.${name} b`, this.stage).textContent = title;
      $(`.${name} span`, this.stage).textContent = sentence([text, units], " ");
    }
  }

  /** Moves a slider on from where it stands, which ends any playing. */
  step(id, frames) {
    const places = this.places[id];
    this.pause();
    this.wanted = { ...this.wanted, [id]: places[clamp($(`#${id}`).valueAsNumber + frames, 0, places.length - 1)] };
    this.load();
  }

  /** Goes round the frames at the speed at which they were taken, as far as the browser keeps up. */
  async play(id) {
    this.pause();
    const run = (this.playing = { id }), seconds = this.sliders[id].course.seconds ?? USUAL_SECONDS;
    $(`#play-${id}`).textContent = "Pause";
    $("#place").setAttribute("aria-live", "off"); // A screen reader would announce every frame.
    while (this.playing === run) {
      const places = this.places[id], next = ($(`#${id}`).valueAsNumber + 1) % places.length;
      const shown = Math.min(seconds * ((places[next + 1] ?? places[next] + 1) - places[next]), LONGEST_SECONDS);
      this.wanted = { ...this.wanted, [id]: places[next] };
      await Promise.all([this.load(), new Promise((resume) => setTimeout(resume, 1000 * shown))]);
    }
  }

  pause() {
    this.playing = null;
    for (const button of $$(".play")) button.textContent = "Play";
    $("#place").removeAttribute("aria-live");
  }

  pan(...pixels) {
    const { size } = this.placeIn($(".after canvas", this.stage));
    this.centre = this.centre.map((share, at) => share + (pixels[at] * devicePixelRatio) / size[at]);
    this.draw();
  }

  wheel(event) {
    if (this.view.frames.length < 2 || event.ctrlKey) return;
    event.preventDefault();
    this.rolled = (this.rolled ?? 0) + event.deltaY * (event.deltaMode ? WHEEL_PIXELS : 1);
    if (Math.abs(this.rolled) < WHEEL_PIXELS) return;
    this.step(event.target.id === "volume" ? "volume" : this.mainSlider, Math.sign(this.rolled));
    this.rolled = 0;
  }

  press(event) {
    const arrow = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] }[event.key];
    const zoom = { "+": 1, "=": 1, "-": -1 }[event.key];
    if (event.ctrlKey || event.metaKey || event.altKey || !(arrow || zoom)) return;
    event.preventDefault();
    if (zoom) this.setZoom($("#zoom").selectedIndex + zoom);
    else if (event.shiftKey) this.pan(...arrow.map((sign) => sign * PAN_PIXELS));
    else this.step(arrow[0] && this.hasBothSliders ? "volume" : this.mainSlider, arrow[0] - arrow[1]); // Up is onwards, as on a slider.
  }

  followPointer(canvas) {
    const shares = (event) => {
      const { size, corner } = this.placeIn(canvas);
      return [event.offsetX, event.offsetY].map((offset, at) => (offset * devicePixelRatio - corner[at]) / size[at]);
    };
    let wiping = false, last = null;
    const drag = (event) => {
      if (wiping) $("#split").value = (100 * event.offsetX) / canvas.clientWidth;
      const moved = wiping ? [0, 0] : [last.clientX - event.clientX, last.clientY - event.clientY];
      last = event;
      this.pan(...moved);
    };
    canvas.onpointerdown = (event) => {
      const fromLine = Math.abs(event.offsetX - (canvas.clientWidth * $("#split").value) / 100);
      wiping = $("#wipe").checked && Boolean(canvas.closest(".after")) && (!this.zoom || fromLine < 24);
      canvas.setPointerCapture(event.pointerId);
      last = event;
      if (event.pointerType !== "touch") drag(event); // A finger may be about to scroll the page.
    };
    canvas.onlostpointercapture = () => (last = null);
    canvas.onpointermove = (event) => {
      if (!this.panels) return;
      if (last) return drag(event);
      const [x, y] = shares(event), [rows, columns] = this.view.shape;
      const inside = x >= 0 && x < 1 && y >= 0 && y < 1;
      this.caption(inside ? Math.floor(y * rows) * columns + Math.floor(x * columns) : undefined);
    };
    canvas.onpointerleave = () => this.panels && this.caption();
    canvas.ondblclick = (event) => {
      // The least zoom that doubles what is seen.
      const fitted = this.placeIn(canvas).size[0] / this.view.shape[1] / devicePixelRatio;
      const closer = [...$("#zoom").options].findIndex((option) => option.value >= Math.min(2 * fitted, 8));
      this.centre = shares(event);
      this.setZoom(this.zoom ? 0 : closer);
    };
  }

  async showMeasured() {
    const { map, spectrum, units } = this.facts, [{ slices, volumes }] = this.views, canvas = $("#map canvas");
    $("#map").hidden = !map;
    $("#spectrum").hidden = !spectrum;
    if (spectrum) {
      const patches = `${spectrum.patches.toLocaleString("en")} flat ${spectrum.side}×${spectrum.side} patches`;
      const where = spectrum.differences ? " of differences between volumes" : map ? ", boxed in the map" : "";
      $("#spectrum span").textContent = `${patches}${where}; anatomy in them adds to before and after`;
    }
    if (map) {
      const level = map.even ? sentence(["sigma is", brief(map.even), units, "everywhere"], " ") : "sigma";
      const where = sentence([slices, volumes].map(({ noun, first, count }) => count > 1 && `${noun.toLowerCase()} ${first + 1}`), " of ");
      $("#map figcaption span").textContent = sentence([level, where && `in ${where}`], " ");
      $("#map .scale span").textContent = sentence([brief(map.top), units], " ");
      Object.assign(canvas, { width: 400 * Math.min(map.aspect, 1.6), height: 400 * Math.min(1.6 / map.aspect, 1) });
    }
    this.plot();
    const picture = map && (await coloured(map));
    if (!map || map !== this.facts.map) return;
    const context = canvas.getContext("2d");
    context.drawImage(picture, 0, 0, canvas.width, canvas.height);
    context.strokeStyle = "#fff9";
    for (const box of map.patches) context.strokeRect(...box.map((share, at) => share * (at % 2 ? canvas.height : canvas.width)));
  }

  plot() {
    if (this.facts?.spectrum) plotSpectrum($("#spectrum .plot"), this.facts.spectrum, this.facts.units);
  }
}
