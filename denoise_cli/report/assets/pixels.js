// Unpack what packing.py packed, and turn values into grey levels.

async function unpack(text, count, { differences }) {
  const letters = atob(text), packed = new Uint8Array(letters.length);
  for (let at = 0; at < packed.length; at++) packed[at] = letters.charCodeAt(at);
  const stream = new Response(packed).body.pipeThrough(new DecompressionStream("deflate"));
  const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
  const codes = new Int32Array(count);
  for (let start = 0, shift = 0; start < bytes.length; start += count, shift += 8) {
    for (let at = 0; at < count; at++) codes[at] |= bytes[start + at] << shift;
  }
  for (let at = 0, previous = 0; at < count; at++) {
    codes[at] = previous + ((codes[at] >>> 1) ^ -(codes[at] & 1));
    if (differences) previous = codes[at];
  }
  return codes;
}

/** For each panel, its codes with the `origin` and `step` that make them values. */
async function decode(view, frame) {
  const shape = [frame.channels, ...view.shape];
  const count = shape[0] * shape[1] * shape[2], { origin, step } = frame;
  const [after, removed, reference] = await Promise.all([
    unpack(frame.after, count, { differences: true }),
    unpack(frame.removed, count, { differences: false }),
    frame.reference && unpack(frame.reference, count, { differences: true }),
  ]);
  const before = new Int32Array(count);
  for (let at = 0; at < count; at++) before[at] = after[at] + removed[at];
  return {
    before: { shape, origin, step, codes: before },
    after: { shape, origin, step, codes: after },
    removed: { shape, origin: 0, step, codes: removed },
    reference: reference && { shape, origin, step, codes: reference },
  };
}

function canvasOf(image) {
  const canvas = html("canvas", { width: image.width, height: image.height });
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
}

/** A canvas of the plane's own size. */
function windowed({ shape: [channels, height, width], origin, step, codes }, [level, span], inverted) {
  const image = new ImageData(width, height), { data } = image, size = width * height;
  const gain = (inverted ? -255 : 255) / span, offset = 127.5 + gain * (origin - level), slope = gain * step;
  data.fill(255);
  for (let colour = 0; colour < 3; colour++) {
    const start = (colour % channels) * size;
    for (let at = 0; at < size; at++) data[4 * at + colour] = offset + slope * codes[start + at];
  }
  return canvasOf(image);
}

/** Before, after and the reference share a window. What was removed is centred on grey. */
function panelsOf(planes, window, { inverted, reach }) {
  return {
    before: windowed(planes.before, window, inverted),
    after: windowed(planes.after, window, inverted),
    removed: windowed(planes.removed, [0, 2 * reach], inverted),
    reference: planes.reference && windowed(planes.reference, window, inverted),
  };
}

// Evenly spaced colours of viridis (van der Walt and Smith, CC0).
const VIRIDIS = [[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [253, 231, 37]];

/** Black where nothing was measured. */
async function coloured({ shape: [height, width], codes }) {
  const image = new ImageData(width, height);
  (await unpack(codes, width * height, { differences: true })).forEach((code, at) => {
    const place = (code / 256) * (VIRIDIS.length - 1), low = Math.floor(place);
    const colour = VIRIDIS[low].map((value, each) => code && value + (place - low) * (VIRIDIS[low + 1][each] - value));
    image.data.set([...colour, 255], 4 * at);
  });
  return canvasOf(image);
}
