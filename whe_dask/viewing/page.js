"use strict";

const element = (id) => document.getElementById(id);
const data = JSON.parse(element("data").textContent);
const [canvas, planes, windows, layouts, slider, wipe] = ["view", "plane", "window", "layout", "slice", "wipe"].map(element);
const picture = document.createElement("canvas");
// The source's part of the canvas and the result's, each with the matrix from the cut's pixels to the screen.
let panes = [];
// The cut that is shown.
let cut = null;
let pointer = null;
let inColour = true;
// The zoom beyond what fits, and the shift in pixels of the canvas.
let camera = { zoom: 1, x: 0, y: 0 };

function bytesOf(text) {
  const binary = atob(text);
  const bytes = new Uint8Array(binary.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = binary.charCodeAt(i);
  return bytes;
}

async function inflate(text) {
  const stream = new Blob([bytesOf(text)]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

// Undoes `packed` in packing.py.
async function unpack(volume) {
  const split = await inflate(volume.source);
  volume.result = await inflate(volume.result);
  const count = volume.result.length / (data.colour ? 3 : 1);
  const width = split.length / count;
  const joined = new Uint8Array(split.length);
  for (let byte = 0; byte < width; byte++) {
    for (let i = 0; i < count; i++) joined[i * width + byte] = split[byte * count + i];
  }
  volume.source = volume.whole ? new Int16Array(joined.buffer) : new Float32Array(joined.buffer);
  for (let i = 1; i < volume.result.length; i++) volume.result[i] += volume.result[i - 1];
  for (let i = 0, sum = 0; volume.whole && i < count; i++) {
    const folded = volume.source[i] & 0xffff;
    volume.source[i] = sum = (sum + ((folded >> 1) ^ -(folded & 1))) & 0xffff;
  }
}

// The source's values in the unit of the windows, and the result's red, green, blue and alpha, from the exact volume.
function cutFromVolume({ plane, number, down, across, width, height }) {
  const { source, result } = data.volume;
  const sizes = plane.indices.map((indices) => indices.length);
  const strides = [sizes[1] * sizes[2], sizes[2], 1];
  const [values, colours] = [new Float64Array(width * height), new Uint8Array(4 * width * height)];
  for (let y = 0, i = 0; y < height; y++) {
    for (let x = 0; x < width; x++, i++) {
      const at = number * strides[plane.axis] + y * strides[down] + x * strides[across];
      values[i] = data.unit && source[at] === data.padding ? -1024 : source[at] - data.offset;
      colours[4 * i] = colours[4 * i + 1] = colours[4 * i + 2] = result[at];
      if (!data.colour) continue;
      colours[4 * i] += result[source.length + at];
      colours[4 * i + 2] += result[2 * source.length + at];
    }
  }
  return { values, colours };
}

// The same from the two pictures of the cut.
async function cutFromPictures({ plane, number, width, height }) {
  const texts = document.getElementsByClassName(`across-${plane.axis}`)[number].textContent.split(" ");
  const [levels, colours] = await Promise.all(texts.map(async (text) => {
    const context = new OffscreenCanvas(width, height).getContext("2d", { willReadFrequently: true });
    context.drawImage(await createImageBitmap(new Blob([bytesOf(text)])), 0, 0);
    return context.getImageData(0, 0, width, height).data;
  }));
  return { values: new Float64Array(width * height).map((_, i) => data.levels[levels[4 * i + 1]]), colours };
}

async function showCut() {
  const plane = data.planes[planes.selectedIndex];
  const number = slider.valueAsNumber;
  const [down, across] = [0, 1, 2].filter((axis) => axis !== plane.axis);
  const asked = { plane, number, down, across, width: plane.indices[across].length, height: plane.indices[down].length };
  const pixels = data.volume ? cutFromVolume(asked) : await cutFromPictures(asked);
  // While pictures are decoded, the reader may have gone on.
  if (plane !== data.planes[planes.selectedIndex] || number !== slider.valueAsNumber) return;
  cut = { ...asked, ...pixels };
  ["left", "right", "top", "bottom"].forEach((side, i) => (element(side).textContent = plane.sides[i] ?? ""));
  element("counted").textContent = plane.counted;
  draw();
}

// One of red, green and blue of a pixel of the result, or its grey.
function resultAt(pixel, channel) {
  const [colours, at] = [cut.colours, 4 * pixel];
  return inColour ? colours[at + channel] : 0.299 * colours[at] + 0.587 * colours[at + 1] + 0.114 * colours[at + 2];
}

function paint(shade) {
  [picture.width, picture.height] = [cut.width, cut.height];
  const image = new ImageData(cut.width, cut.height);
  for (let pixel = 0; pixel < cut.values.length; pixel++) {
    for (let channel = 0; channel < 3; channel++) image.data[4 * pixel + channel] = shade(pixel, channel);
    image.data[4 * pixel + 3] = 255;
  }
  picture.getContext("2d").putImageData(image, 0, 0);
}

function draw() {
  canvas.width = canvas.clientWidth * devicePixelRatio;
  canvas.height = canvas.clientHeight * devicePixelRatio;
  const [[a, c], [b, d]] = cut.plane.steps;
  const wide = Math.abs(a) * cut.width + Math.abs(c) * cut.height;
  const tall = Math.abs(b) * cut.width + Math.abs(d) * cut.height;
  const beside = layouts.selectedIndex === 1;
  wipe.disabled = beside;
  const zoom = camera.zoom * Math.min(canvas.width / (beside ? 2 : 1) / wide, canvas.height / tall);
  const edge = Math.round(canvas.width * (beside ? 0.5 : wipe.valueAsNumber / 100));
  const [black, white] = data.windows[windows.value];
  panes = [
    [0, edge, (pixel) => (255 * (cut.values[pixel] - black)) / (white - black)],
    [edge, canvas.width, resultAt],
  ].map(([from, to, shade]) => {
    const middle = beside ? (from + to) / 2 : canvas.width / 2;
    const toScreen = new DOMMatrix().translate(middle + camera.x, canvas.height / 2 + camera.y).scale(zoom)
      .multiply(new DOMMatrix([a, b, c, d, 0, 0])).translate(-cut.width / 2, -cut.height / 2);
    return { from, to, shade, middle, toScreen };
  });

  const context = canvas.getContext("2d");
  for (const { from, to, shade, toScreen } of panes) {
    paint(shade);
    context.save();
    context.beginPath();
    context.rect(from, 0, to - from, canvas.height);
    context.clip();
    context.setTransform(toScreen);
    context.drawImage(picture, 0, 0);
    context.restore();
  }
  context.fillStyle = "#ffd24d";
  if (edge > 0 && edge < canvas.width) context.fillRect(edge, 0, 1, canvas.height);
  const { start, step, ends } = cut.plane.ruler;
  const index = cut.plane.cuts[cut.number];
  const at = start + step * index;
  const position = `${ends[Number(at > 0)] ?? ""} ${Math.abs(at).toFixed(1)} mm`.trim();
  element("number").value = `${index} / ${cut.plane.total - 1}, ${position}`;
  readOut();
}

function paneAt(x) {
  return panes[x < panes[0].to ? 0 : 1];
}

function readOut() {
  const point = pointer && paneAt(pointer.x).toScreen.inverse().transformPoint(pointer);
  const [x, y] = point ? [Math.floor(point.x), Math.floor(point.y)] : [-1, -1];
  if (!(x >= 0 && y >= 0 && x < cut.width && y < cut.height)) {
    element("readout").value = "Point at the image to read its value";
    return;
  }
  const voxel = [];
  for (const [axis, index] of [[cut.plane.axis, cut.number], [cut.down, y], [cut.across, x]]) {
    voxel[data.order[axis]] = cut.plane.indices[axis][index];
  }
  element("readout").value = `${inWords(cut.values[y * cut.width + x])} at voxel [${voxel.join(", ")}]`;
}

function inWords(value) {
  const withUnit = (number) => `${Number(number)} ${data.unit}`.trim();
  if (data.volume) return withUnit(value.toPrecision(7));
  const beyond = { [data.levels[0]]: " or less", [data.levels[255]]: " or more" }[value] ?? "";
  return `≈ ${withUnit(data.unit ? Math.round(value) : value.toPrecision(3))}${beyond} (approximate)`;
}

function choosePlane() {
  const count = data.planes[planes.selectedIndex].cuts.length;
  slider.max = count - 1;
  slider.value = Math.floor(count / 2);
  camera = { zoom: 1, x: 0, y: 0 };
  return showCut();
}

function scrollSlices(steps) {
  slider.value = slider.valueAsNumber + steps;
  showCut();
}

function switchColour() {
  inColour = !inColour;
  if (element("legend")) element("legend").style.visibility = inColour ? "visible" : "hidden";
  draw();
}

function fit() {
  camera = { zoom: 1, x: 0, y: 0 };
  draw();
}

// What is at `point`, or else in the middle, stays there.
function zoomBy(factor, point) {
  const zoom = Math.min(camera.zoom * factor, 64);
  if (zoom <= 1) return fit();
  const [x, y] = point ? [point.x - paneAt(point.x).middle, point.y - canvas.height / 2] : [0, 0];
  const growth = zoom / camera.zoom;
  camera = { zoom, x: x + (camera.x - x) * growth, y: y + (camera.y - y) * growth };
  draw();
}

function turnWheel(event) {
  event.preventDefault();
  if (event.ctrlKey || event.metaKey) zoomBy(Math.exp(-Math.sign(event.deltaY) * Math.min(Math.abs(event.deltaY) / 100, 0.25)), pointer);
  else scrollSlices(Math.sign(event.deltaY));
}

function track(event) {
  const before = pointer;
  pointer = { x: event.offsetX * devicePixelRatio, y: event.offsetY * devicePixelRatio };
  if (!(event.buttons & 1)) return readOut();
  if (camera.zoom === 1 && !wipe.disabled) {
    wipe.value = (100 * event.offsetX) / canvas.clientWidth;
  } else if (before && event.type === "pointermove") {
    camera.x += pointer.x - before.x;
    camera.y += pointer.y - before.y;
  }
  draw();
}

function pressKey(event) {
  const steps = { ArrowDown: 1, ArrowRight: 1, ArrowUp: -1, ArrowLeft: -1, PageDown: 10, PageUp: -10 }[event.key];
  const menu = { p: planes, w: windows, v: layouts }[event.key.toLowerCase()];
  const named = { l: "Lung", s: "Soft tissue", b: "Bone", h: "Brain" }[event.key.toLowerCase()];
  const factor = { "+": 1.25, "=": 1.25, "-": 0.8, 0: 1e-9 }[event.key];
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  if (event.key.toLowerCase() === "c") return switchColour();
  if ((steps && event.target === wipe) || !(steps || menu || factor || named)) return;
  event.preventDefault();
  if (factor) return zoomBy(factor, pointer);
  if (steps) return scrollSlices(steps);
  if (named) {
    if (named in data.windows) windows.value = named;
    return draw();
  }
  menu.selectedIndex = (menu.selectedIndex + 1) % menu.length;
  menu.oninput();
}

// The pictures come after this script.
document.addEventListener("DOMContentLoaded", async () => {
  if (data.volume) await unpack(data.volume);
  for (const plane of data.planes) planes.add(new Option(plane.name));
  for (const name of Object.keys(data.windows)) windows.add(new Option(name));
  windows.value = data.window;
  planes.selectedIndex = data.plane;
  await choosePlane();
  planes.oninput = choosePlane;
  slider.oninput = showCut;
  windows.oninput = layouts.oninput = wipe.oninput = draw;
  new ResizeObserver(draw).observe(canvas);
  canvas.onpointermove = canvas.onpointerdown = track;
  canvas.onpointerleave = () => { pointer = null; readOut(); };
  canvas.addEventListener("wheel", turnWheel, { passive: false });
  element("closer").onclick = () => zoomBy(1.5, null);
  element("farther").onclick = () => zoomBy(1 / 1.5, null);
  element("fit").onclick = canvas.ondblclick = fit;
  element("colour").hidden = !data.colour;
  element("colour").onclick = switchColour;
  document.onkeydown = pressKey;
  document.body.dataset.ready = "true";
});
