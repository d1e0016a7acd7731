// A table that is searched, sorted and paged, with its charts. Users' text only ever goes into `textContent`.

const ROWS_PER_PAGE = 12;
const COLLATOR = new Intl.Collator(undefined, {numeric: true});

class Listing {
  constructor(section) {
    this.spec = JSON.parse(section.querySelector("script").textContent);
    this.part = selector => section.querySelector(selector);
    this.unpacked = [];
    this.sorting = this.spec.sortBy === null ? null : {name: this.spec.sortBy, direction: 1};
    this.search = this.part("input");
    this.search.addEventListener("input", () => this.find());
    this.charts = this.spec.charts.map(chart => new Chart(this.part(".charts"), chart, row => this.nameOf(row), row => this.reveal(row)));
    this.pagers = [...section.querySelectorAll(".pager button")];
    const [previous, next] = this.pagers;
    previous.addEventListener("click", () => this.turnTo(this.page - 1));
    next.addEventListener("click", () => this.turnTo(this.page + 1));
    const chooser = this.part("select");
    chooser.append(...this.spec.views.map(([name]) => new Option(legible(name))));
    chooser.hidden = this.spec.views.length < 2;
    chooser.addEventListener("change", () => { this.ready = this.show(chooser.selectedIndex); });
    this.ready = this.show(0);
  }

  async show(view) {
    const [, stored] = this.spec.views[view];
    const columns = await Promise.all(stored.map(k => this.unpacked[k] ??= unpack(this.spec.stored[k])));
    // The reader may have chosen another view meanwhile.
    if (view !== this.part("select").selectedIndex) return;
    this.columns = new Map(this.spec.columns.map((name, k) => [name, columns[k]]));
    this.rows = Array.from({length: columns[0].length}, (_, row) => row);
    this.hasPlaces = ["start", "end"].every(name => this.columns.get(name)?.isExact) && this.columns.has("chrom");
    this.search.placeholder = this.hasPlaces ? "Search a name, or chr1:1000-9000" : "Search a name, or a list";
    this.part(".controls").hidden = this.rows.length <= ROWS_PER_PAGE && !this.charts.length && this.spec.views.length < 2;
    const layers = this.charts.length ? this.layers() : [];
    for (const chart of this.charts) chart.show(this.columns.get(chart.spec.x.column), this.columns.get(chart.spec.y.column), layers);
    this.sort();
  }

  // The rows by colour, as a chart takes them. Those that have none lie lowest.
  layers() {
    const by = this.columns.get(this.spec.colourBy), others = [];
    const rowsOf = new Map(this.spec.colours.map(([name]) => [name, []]));
    for (const row of this.rows) (rowsOf.get(by?.text(row)) ?? others).push(row);
    const coloured = this.spec.colours.map(([name, colour]) => [name, colour, rowsOf.get(name)]);
    return [["", by ? "#b4b4b4" : "#0072b2", others], ...coloured];
  }

  nameOf(row) {
    const text = name => this.columns.get(name)?.text(row);
    const name = this.spec.names.map(text).find(Boolean);
    return name ?? (this.hasPlaces ? `${text("chrom")}:${text("start")}-${text("end")}` : text(this.spec.columns[0]));
  }

  // Missing values stay last in both directions.
  sort() {
    this.ordered = this.rows;
    if (this.sorting) {
      const column = this.columns.get(this.sorting.name), keys = this.rows.map(column.key), {direction} = this.sorting;
      const compare = column.isText ? COLLATOR.compare : (a, b) => a - b;
      const present = this.rows.filter(row => keys[row] !== null).sort((a, b) => direction * compare(keys[a], keys[b]));
      this.ordered = present.concat(this.rows.filter(row => keys[row] === null));
    }
    this.part("thead tr").replaceChildren(...this.spec.columns.map(name => this.heading(name)));
    this.find();
  }

  heading(name) {
    const cell = document.createElement("th"), button = cell.appendChild(document.createElement("button"));
    const direction = this.sorting?.name === name ? this.sorting.direction : 0;
    cell.className = this.columns.get(name).isText ? "text" : "";
    if (direction) cell.setAttribute("aria-sort", direction > 0 ? "ascending" : "descending");
    button.textContent = name;
    button.addEventListener("click", () => {
      this.sorting = {name, direction: direction > 0 ? -1 : 1};
      this.sort();
      this.part("th[aria-sort] button").focus();
    });
    return cell;
  }

  find() {
    const query = this.search.value.trim().toLowerCase();
    this.found = query ? this.atPlace(query) ?? this.withText(query) : this.ordered;
    this.chosen = null;
    this.turnTo(0);
  }

  // The rows that overlap chrom:start-end or chrom:position; null if the query is no such thing.
  atPlace(query) {
    const parts = this.hasPlaces && query.replaceAll(",", "").match(/^(.+):(\d+)(?:-(\d+))?$/);
    if (!parts) return null;
    const [chrom, start, end] = ["chrom", "start", "end"].map(name => this.columns.get(name));
    const plain = name => name.toLowerCase().replace(/^chr/, ""), wanted = plain(parts[1]);
    const from = Number(parts[2]), to = Math.max(Number(parts[3] ?? 0), from + 1);
    return this.ordered.filter(row => start.number(row) < to && end.number(row) > from && plain(chrom.text(row)) === wanted);
  }

  // Rows with a cell that equals the query come first, then those that contain it. A list matches whole cells only.
  withText(query) {
    const texts = [...this.columns.values()].filter(column => column.isText).map(column => column.folded());
    const first = this.columns.get(this.spec.columns[0]);
    const listed = new Set([query, ...query.split(/[,;\s]+/).filter(Boolean)]);
    // Identifiers may be numbers.
    if (first.isExact) texts.push(first.asText ??= this.rows.map(first.text));
    const equal = [], containing = [], inList = [];
    for (const row of this.ordered) {
      if (texts.some(cells => cells[row] === query)) equal.push(row);
      else if (texts.some(cells => cells[row].includes(query))) containing.push(row);
      else if (texts.some(cells => listed.has(cells[row]))) inList.push(row);
    }
    return equal.length || containing.length ? equal.concat(containing) : inList;
  }

  reveal(row) {
    if (!this.found.includes(row)) {
      this.search.value = "";
      this.find();
    }
    this.chosen = row;
    this.turnTo(Math.floor(this.found.indexOf(row) / ROWS_PER_PAGE));
  }

  turnTo(page) {
    const start = page * ROWS_PER_PAGE, shown = this.found.slice(start, start + ROWS_PER_PAGE), count = this.found.length;
    const isSearch = this.found !== this.ordered, figure = number => number.toLocaleString("en");
    this.page = page;
    this.part("tbody").replaceChildren(...shown.map(row => this.line(row)));
    spellOut(this.part("table"));
    const [previous, next] = this.pagers;
    previous.hidden = next.hidden = count <= ROWS_PER_PAGE;
    previous.disabled = page === 0;
    next.disabled = start + ROWS_PER_PAGE >= count;
    const among = isSearch ? ` found among ${figure(this.rows.length)}` : "";
    const range = count ? `Rows ${figure(start + 1)} to ${figure(start + shown.length)} of ${figure(count)}${among}.` : "No row matches.";
    this.part("[role=status]").textContent = this.part(".controls").hidden ? "" : range;
    for (const chart of this.charts) {
      if (this.chosen !== null) chart.mark([this.chosen], [this.chosen]);
      else chart.mark(isSearch ? this.found : [], shown);
    }
  }

  line(row) {
    const line = document.createElement("tr");
    for (const column of this.columns.values()) {
      const cell = line.insertCell();
      cell.textContent = column.text(row);
      if (column.isText) Object.assign(cell, {className: "text", title: column.text(row)});
    }
    line.className = row === this.chosen ? "chosen" : "";
    line.addEventListener("click", () => {
      // Redrawing the rows would undo a selection that is being copied.
      if (!this.charts.length || String(getSelection())) return;
      this.chosen = row === this.chosen ? null : row;
      this.turnTo(this.page);
    });
    return line;
  }
}
