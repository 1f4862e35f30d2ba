"use strict";

const pairs = [...document.querySelectorAll(".flip")];

function flip(pair) {
  pair.setAttribute("aria-pressed", pair.getAttribute("aria-pressed") !== "true");
}

function inView(element) {
  const box = element.getBoundingClientRect();
  return box.bottom > 0 && box.top < window.innerHeight;
}

for (const pair of pairs) pair.addEventListener("click", () => flip(pair));

document.addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  if (event.key.toLowerCase() === "f") pairs.filter(inView).forEach(flip);
});

// Paper has nothing to click on, so folded tables and file names are opened for it.
let folded = [];
window.addEventListener("beforeprint", () => {
  folded = [...document.querySelectorAll("details:not([open])")];
  for (const details of folded) details.open = true;
});
window.addEventListener("afterprint", () => {
  for (const details of folded) details.open = false;
});
