// Columns as packing.py stores them. Each has `length`, `text(row)` and `key(row)`, which is null where a value is
// missing; one of numbers also has `number(row)` and `log10(row)`.

const BIAS = 200000, MISSING = -(2 ** 31), INFINITE = 2 ** 31 - 1;

async function inflate(encoded) {
  const binary = atob(encoded), bytes = new Uint8Array(binary.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = binary.charCodeAt(i);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

function fromPlanes(planes, Numbers) {
  const width = Numbers.BYTES_PER_ELEMENT, count = planes.length / width, bytes = new Uint8Array(planes.length);
  for (let plane = 0; plane < width; plane++) {
    for (let row = 0; row < count; row++) bytes[row * width + plane] = planes[plane * count + row];
  }
  return new Numbers(bytes.buffer);
}

function textColumn(texts) {
  let folded;
  return {
    isText: true,
    length: texts.length,
    text: row => texts[row],
    key: row => texts[row] || null,
    folded: () => folded ??= texts.map(text => text.toLowerCase()),
  };
}

function exactColumn(numbers) {
  function text(row) {
    const number = numbers[row];
    if (Number.isNaN(number)) return "NA";
    return String(Math.abs(number) >= 1000 || Number.isInteger(number) ? Number(number.toFixed(1)) : Number(number.toPrecision(4)));
  }
  return {
    isExact: true,
    length: numbers.length,
    text,
    key: row => Number.isNaN(numbers[row]) ? null : numbers[row],
    number: row => numbers[row],
    log10: row => Math.log10(numbers[row]),
  };
}

function decimalColumn(codes) {
  const exponent = row => Math.floor(Math.abs(codes[row]) / 10000) - BIAS;
  const mantissa = row => codes[row] % 10000 / 1000;
  function number(row) {
    if (codes[row] === MISSING) return NaN;
    return Math.abs(codes[row]) === INFINITE ? codes[row] * Infinity : mantissa(row) * 10 ** exponent(row);
  }
  function text(row) {
    if (codes[row] === MISSING) return "NA";
    if (codes[row] === 0 || Math.abs(codes[row]) === INFINITE) return String(number(row));
    const isPlain = exponent(row) >= -4 && exponent(row) < 4;
    return isPlain ? String(Number(number(row).toPrecision(4))) : `${mantissa(row)}e${exponent(row)}`;
  }
  return {
    length: codes.length,
    text,
    number,
    key: row => codes[row] === MISSING ? null : codes[row],
    log10: row => codes[row] > 0 ? exponent(row) + Math.log10(mantissa(row)) : Math.log10(number(row)),
  };
}

async function unpack({kind, data}) {
  const bytes = await inflate(data);
  if (kind === "text") return textColumn(JSON.parse(new TextDecoder().decode(bytes)));
  return kind === "exact" ? exactColumn(fromPlanes(bytes, Float64Array)) : decimalColumn(fromPlanes(bytes, Int32Array));
}
