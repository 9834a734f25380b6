"use strict";

const [kind, text, order, reverse, count, more, cases] =
  ["kind", "text", "order", "reverse", "count", "more", "cases"].map((id) => document.getElementById(id));
const main = document.querySelector("main");
const rows = [...cases.children].map((element) => ({
  ...element.dataset,
  element,
  name: element.querySelector("h2").textContent,
  words: element.textContent.toLowerCase(),
}));
// Only so many rows are laid out at a time, and more as the reader scrolls.
const STEP = 100;
const byName = new Intl.Collator(undefined, { numeric: true }).compare;
let chosen = rows;

function showMore() {
  for (const { element } of chosen.slice(main.childElementCount, main.childElementCount + STEP)) {
    for (const image of element.querySelectorAll("img:not([src])")) image.src = image.dataset.src;
    main.append(element);
  }
}

function isChosen(row) {
  const hasKind = !kind.value || (kind.value === "*" ? row.kinds : row.kinds.split(" ").includes(kind.value));
  return hasKind && row.words.includes(text.value.trim().toLowerCase());
}

// Names rise and figures fall. Rows without the figure come last.
function compare(one, other) {
  if (order.value === "name") return byName(one.name, other.name);
  return (other[order.value] ?? -1) - (one[order.value] ?? -1);
}

function update() {
  chosen = rows.filter(isChosen).sort(compare);
  if (reverse.checked) chosen.reverse();
  count.value = `${chosen.length} of ${rows.length} cases`;
  main.replaceChildren();
  scrollTo(0, 0);
  showMore();
}

kind.oninput = text.oninput = order.oninput = reverse.oninput = update;
new IntersectionObserver(([end]) => end.isIntersecting && showMore(), { rootMargin: "2000px" }).observe(more);
update();
document.body.dataset.ready = "true";
