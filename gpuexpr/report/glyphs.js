// A character that none of this computer's fonts has is shown as its code point, and not as an empty box.

const isDrawn = (() => {
  const pen = Object.assign(document.createElement("canvas"), {width: 24, height: 24}).getContext("2d", {willReadFrequently: true});
  function looks(character) {
    pen.clearRect(0, 0, 24, 24);
    pen.font = "16px system-ui, sans-serif";
    pen.fillText(character, 2, 18);
    return pen.getImageData(0, 0, 24, 24).data.join();
  }
  // No font has this one.
  const box = looks("\u{10FFFF}"), known = new Map();
  // Where the box is blank, or the browser forbids reading a canvas, nothing can be told.
  const canTell = box !== looks(" ") && box !== looks("a");
  return character => {
    if (character < "\u0100" || !canTell) return true;
    if (!known.has(character)) known.set(character, looks(character) !== box);
    return known.get(character);
  };
})();

function legible(text) {
  const codeOf = character => `\u2039${character.codePointAt(0).toString(16).toUpperCase()}\u203A`;
  return [...text].map(character => isDrawn(character) ? character : codeOf(character)).join("");
}

// The text itself stays in the page, where it is still copied and found; only its look is replaced.
function spellOut(root) {
  const walker = document.createTreeWalker(root, NodeFilter.SHOW_TEXT), nodes = [];
  while (walker.nextNode()) {
    const node = walker.currentNode;
    if (!node.parentElement.closest("script, .unseen") && ![...node.data].every(isDrawn)) nodes.push(node);
  }
  for (const node of nodes) {
    node.replaceWith(...[...node.data].map(character => {
      if (isDrawn(character)) return character;
      const span = Object.assign(document.createElement("span"), {className: "unseen"});
      span.dataset.code = legible(character);
      span.appendChild(document.createElement("span")).textContent = character;
      return span;
    }));
  }
  if (nodes.length) root.normalize();
}
