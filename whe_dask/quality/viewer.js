"use strict";

const element = (id) => document.getElementById(id);
const data = JSON.parse(element("data").textContent);
const [canvas, planes, windows, slider, wipe] = ["view", "plane", "window", "slice", "wipe"].map(element);
const picture = document.createElement("canvas");
let toScreen = new DOMMatrix();
let pointer = null;

async function inflate(text) {
  const binary = atob(text);
  const bytes = new Uint8Array(binary.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = binary.charCodeAt(i);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

// Undoes `_packed` in viewer.py.
async function unpack(block) {
  const split = await inflate(block.source);
  block.result = await inflate(block.result);
  const count = block.result.length;
  const width = split.length / count;
  const joined = new Uint8Array(split.length);
  for (let byte = 0; byte < width; byte++) {
    for (let i = 0; i < count; i++) joined[i * width + byte] = split[byte * count + i];
  }
  block.source = block.whole ? new Int16Array(joined.buffer) : new Float32Array(joined.buffer);
  if (block.whole) for (let i = 1; i < count; i++) block.source[i] += block.source[i - 1];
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

function paint(cut, grey) {
  [picture.width, picture.height] = [cut.width, cut.height];
  const image = new ImageData(cut.width, cut.height);
  for (let y = 0, i = 0; y < cut.height; y++) {
    for (let x = 0; x < cut.width; x++, i += 4) {
      image.data[i] = image.data[i + 1] = image.data[i + 2] = grey(cut.offset(x, y));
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
  const zoom = Math.min(canvas.width / wide, canvas.height / tall);
  toScreen = new DOMMatrix().translate(canvas.width / 2, canvas.height / 2).scale(zoom)
    .multiply(new DOMMatrix([a, b, c, d, 0, 0])).translate(-cut.width / 2, -cut.height / 2);

  const [black, white] = data.windows[windows.value];
  const edge = Math.round((canvas.width * wipe.valueAsNumber) / 100);
  const context = canvas.getContext("2d");
  for (const [from, to, grey] of [
    [0, edge, (at) => (255 * (cut.block.source[at] - black)) / (white - black)],
    [edge, canvas.width, (at) => cut.block.result[at]],
  ]) {
    paint(cut, grey);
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
  element("number").value = `${cut.block.indices[cut.plane.axis][slider.valueAsNumber] + 1} / ${cut.plane.total}`;
  readOut();
}

function readOut() {
  const cut = currentCut();
  const point = pointer && toScreen.inverse().transformPoint(pointer);
  const [x, y] = point ? [Math.floor(point.x), Math.floor(point.y)] : [-1, -1];
  if (!(x >= 0 && y >= 0 && x < cut.width && y < cut.height)) {
    element("readout").value = "Point at the image to read its value";
    return;
  }
  const voxel = [];
  for (const [axis, index] of [[cut.plane.axis, slider.valueAsNumber], [cut.down, y], [cut.across, x]]) {
    voxel[data.order[axis]] = cut.block.indices[axis][index];
  }
  const value = Number(cut.block.source[cut.offset(x, y)].toPrecision(7));
  element("readout").value = `${`${value} ${data.unit}`.trim()} at voxel [${voxel.join(", ")}]`;
}

function choosePlane() {
  const { plane, block } = currentCut();
  slider.max = block.indices[plane.axis].length - 1;
  slider.value = Math.floor(block.indices[plane.axis].length / 2);
  ["left", "right", "top", "bottom"].forEach((side, i) => (element(side).textContent = plane.sides[i] ?? ""));
  draw();
}

function scrollSlices(steps) {
  slider.value = slider.valueAsNumber + steps;
  draw();
}

function track(event) {
  pointer = { x: event.offsetX * devicePixelRatio, y: event.offsetY * devicePixelRatio };
  if (!(event.buttons & 1)) return readOut();
  wipe.value = (100 * event.offsetX) / canvas.clientWidth;
  draw();
}

function pressKey(event) {
  const steps = { ArrowDown: 1, ArrowRight: 1, ArrowUp: -1, ArrowLeft: -1, PageDown: 10, PageUp: -10 }[event.key];
  const menu = { p: planes, w: windows }[event.key.toLowerCase()];
  if (event.ctrlKey || event.metaKey || event.altKey || (steps && event.target === wipe) || !(steps || menu)) return;
  event.preventDefault();
  if (steps) return scrollSlices(steps);
  menu.selectedIndex = (menu.selectedIndex + 1) % menu.length;
  menu.oninput();
}

Promise.all(data.blocks.map(unpack)).then(() => {
  for (const plane of data.planes) planes.add(new Option(plane.name));
  for (const name of Object.keys(data.windows)) windows.add(new Option(name));
  windows.selectedIndex = data.unit ? 1 : 0;
  planes.oninput = choosePlane;
  windows.oninput = slider.oninput = wipe.oninput = window.onresize = draw;
  canvas.onpointermove = canvas.onpointerdown = track;
  canvas.onpointerleave = () => { pointer = null; readOut(); };
  canvas.addEventListener("wheel", (event) => { event.preventDefault(); scrollSlices(Math.sign(event.deltaY)); }, { passive: false });
  document.onkeydown = pressKey;
  choosePlane();
  document.body.dataset.ready = "true";
});
