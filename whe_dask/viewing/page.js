"use strict";

const element = (id) => document.getElementById(id);
const data = JSON.parse(element("data").textContent);
const [canvas, planes, windows, layouts, slider, wipe] = ["view", "plane", "window", "layout", "slice", "wipe"].map(element);
const picture = document.createElement("canvas");
// The source's part of the canvas and the result's, each with the matrix from the cut's pixels to the screen.
let panes = [];
let pointer = null;
let inColour = true;
// The zoom beyond what fits, and the shift in pixels of the canvas.
let camera = { zoom: 1, x: 0, y: 0 };

async function inflate(text) {
  const binary = atob(text);
  const bytes = new Uint8Array(binary.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = binary.charCodeAt(i);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

// Undoes `_packed` in page.py.
async function unpack(block) {
  const split = await inflate(block.source);
  block.result = await inflate(block.result);
  const count = block.indices.reduce((voxels, indices) => voxels * indices.length, 1);
  const width = split.length / count;
  const joined = new Uint8Array(split.length);
  for (let byte = 0; byte < width; byte++) {
    for (let i = 0; i < count; i++) joined[i * width + byte] = split[byte * count + i];
  }
  block.source = block.whole ? new Int16Array(joined.buffer) : new Float32Array(joined.buffer);
  for (let i = 1; i < block.result.length; i++) block.result[i] += block.result[i - 1];
  for (let i = 0, sum = 0; block.whole && i < count; i++) {
    const folded = block.source[i] & 0xffff;
    block.source[i] = sum = (sum + ((folded >> 1) ^ -(folded & 1))) & 0xffff;
  }
}

// In the unit of the windows, and with air in place of bright padding.
function valueAt(block, at) {
  return data.unit && block.source[at] === data.padding ? -1024 : block.source[at] - data.offset;
}

const hasColour = (block) => block.result.length > block.source.length;

// Red, green and blue, or one grey.
function resultAt(block, at) {
  const green = block.result[at];
  if (!hasColour(block)) return green;
  const red = (green + block.result[block.source.length + at]) & 255;
  const blue = (green + block.result[2 * block.source.length + at]) & 255;
  return inColour ? [red, green, blue] : 0.299 * red + 0.587 * green + 0.114 * blue;
}

// The cut that is chosen: its size, and where each of its pixels is in its block.
function currentCut() {
  const plane = data.planes[planes.selectedIndex];
  const block = data.blocks[plane.block];
  const sizes = block.indices.map((indices) => indices.length);
  const strides = [sizes[1] * sizes[2], sizes[2], 1];
  const [down, across] = [0, 1, 2].filter((axis) => axis !== plane.axis);
  const start = slider.valueAsNumber * strides[plane.axis];
  const offset = (x, y) => start + y * strides[down] + x * strides[across];
  return { plane, block, down, across, width: sizes[across], height: sizes[down], offset };
}

function paint(cut, shade) {
  [picture.width, picture.height] = [cut.width, cut.height];
  const image = new ImageData(cut.width, cut.height);
  for (let y = 0, i = 0; y < cut.height; y++) {
    for (let x = 0; x < cut.width; x++, i += 4) {
      const own = shade(cut.offset(x, y));
      for (let channel = 0; channel < 3; channel++) image.data[i + channel] = own.length ? own[channel] : own;
      image.data[i + 3] = 255;
    }
  }
  picture.getContext("2d").putImageData(image, 0, 0);
}

function draw() {
  const cut = currentCut();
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
    [0, edge, (at) => (255 * (valueAt(cut.block, at) - black)) / (white - black)],
    [edge, canvas.width, (at) => resultAt(cut.block, at)],
  ].map(([from, to, shade]) => {
    const middle = beside ? (from + to) / 2 : canvas.width / 2;
    const toScreen = new DOMMatrix().translate(middle + camera.x, canvas.height / 2 + camera.y).scale(zoom)
      .multiply(new DOMMatrix([a, b, c, d, 0, 0])).translate(-cut.width / 2, -cut.height / 2);
    return { from, to, shade, middle, toScreen };
  });

  const context = canvas.getContext("2d");
  for (const { from, to, shade, toScreen } of panes) {
    paint(cut, shade);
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
  const index = cut.plane.cuts[slider.valueAsNumber];
  const at = start + step * index;
  const position = `${ends[Number(at > 0)] ?? ""} ${Math.abs(at).toFixed(1)} mm`.trim();
  element("number").value = `${index} / ${cut.plane.total - 1}, ${position}`;
  readOut();
}

function paneAt(x) {
  return panes[x < panes[0].to ? 0 : 1];
}

function readOut() {
  const cut = currentCut();
  const point = pointer && paneAt(pointer.x).toScreen.inverse().transformPoint(pointer);
  const [x, y] = point ? [Math.floor(point.x), Math.floor(point.y)] : [-1, -1];
  if (!(x >= 0 && y >= 0 && x < cut.width && y < cut.height)) {
    element("readout").value = "Point at the image to read its value";
    return;
  }
  const voxel = [];
  for (const [axis, index] of [[cut.plane.axis, slider.valueAsNumber], [cut.down, y], [cut.across, x]]) {
    voxel[data.order[axis]] = cut.block.indices[axis][index];
  }
  const value = Number(valueAt(cut.block, cut.offset(x, y)).toPrecision(7));
  element("readout").value = `${`${value} ${data.unit}`.trim()} at voxel [${voxel.join(", ")}]`;
}

function choosePlane() {
  const { plane, block } = currentCut();
  slider.max = block.indices[plane.axis].length - 1;
  slider.value = Math.floor(block.indices[plane.axis].length / 2);
  ["left", "right", "top", "bottom"].forEach((side, i) => (element(side).textContent = plane.sides[i] ?? ""));
  fit();
}

function scrollSlices(steps) {
  slider.value = slider.valueAsNumber + steps;
  draw();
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

Promise.all(data.blocks.map(unpack)).then(() => {
  for (const plane of data.planes) planes.add(new Option(plane.name));
  for (const name of Object.keys(data.windows)) windows.add(new Option(name));
  windows.value = data.window;
  planes.selectedIndex = data.plane;
  planes.oninput = choosePlane;
  windows.oninput = layouts.oninput = slider.oninput = wipe.oninput = draw;
  new ResizeObserver(draw).observe(canvas);
  canvas.onpointermove = canvas.onpointerdown = track;
  canvas.onpointerleave = () => { pointer = null; readOut(); };
  canvas.addEventListener("wheel", turnWheel, { passive: false });
  element("closer").onclick = () => zoomBy(1.5, null);
  element("farther").onclick = () => zoomBy(1 / 1.5, null);
  element("fit").onclick = canvas.ondblclick = fit;
  element("colour").hidden = !hasColour(data.blocks[0]);
  element("colour").onclick = switchColour;
  document.onkeydown = pressKey;
  choosePlane();
  document.body.dataset.ready = "true";
});
