// Brings the page to life: its contents, the names under the pointer, and the tables.

document.querySelectorAll("h2").forEach((heading, k) => {
  heading.id = `section-${k}`;
  const link = Object.assign(document.createElement("a"), {href: `#${heading.id}`, textContent: heading.textContent.split(":")[0]});
  document.querySelector("nav").append(link);
});

spellOut(document.body);

for (const image of document.querySelectorAll("figure img")) {
  const points = JSON.parse(image.closest("figure").querySelector("script").textContent);
  image.addEventListener("mousemove", event => {
    const box = image.getBoundingClientRect();
    let nearest = null, least = REACH;
    for (const [x, y, name] of points) {
      const gap = Math.hypot(box.left + x * box.width / 1000 - event.clientX, box.top + y * box.height / 1000 - event.clientY);
      if (gap < least) [nearest, least] = [name, gap];
    }
    showTip(nearest, event);
  });
  image.addEventListener("mouseleave", () => showTip(null));
}

const listings = [...document.querySelectorAll(".listing")].map(section => new Listing(section));
